"""The email that tells a driver that a direct debit came back, and what happens next."""

from csms.billing.debits.accounts import debit_notices
from csms.billing.debits.returns import reason_for
from csms.common.messages import Message
from csms.db.outbox import OutboxMessage, Receipt, nothing_to_store
from csms.db.pool import transaction
from csms.notifications.invoices.letters import find_recipient, local_day, post_letters, send_letter
from csms.notifications.mail import Mailer
from csms.services import Services

KIND = "returned debit email"
_UNTOLD = "state = 'returned' and not return_told"


async def queue_return_mails(services: Services, mailer: Mailer) -> None:
    """Queue a notice for each debit that has newly come back. With no mail server there is none, also later."""
    if await services.pool.fetchval(f"select exists (select from debits where {_UNTOLD})"):
        async with transaction(services.pool) as db:
            rows = await db.fetch(f"update debits set return_told = true where {_UNTOLD} returning id")
            await post_letters(db, KIND, [key for (key,) in rows if mailer.is_set_up], services.clock.now())


async def deliver_return(services: Services, mailer: Mailer, message: OutboxMessage) -> Receipt:
    """Send the notice, unless the invoice has been paid meanwhile."""
    db = services.pool
    query = """select i.*, i.invoiceid as number, t.reason_code
               from debits t join invoices i on i.id = t.invoice_id where t.id = $1 and i.owed > 0"""
    if invoice := await db.fetchrow(query, message.body["key"]):
        to, today = await find_recipient(db, invoice["driver_id"]), await local_day(db, services.clock.now())
        subject = Message("mail-returned", number=invoice["number"])
        paragraphs = [Message("mail-returned-why", subject=subject, reason=reason_for(invoice["reason_code"]))]
        if retries := (await debit_notices(db, invoice["driver_id"], today)).get(invoice["id"]):
            amount = to.language.money(retries[0].amount, "EUR")
            paragraphs.append(Message("mail-retry", amount=amount, day=to.language.day(retries[0].collect_on)))
        else:
            paragraphs += [to.how_to_pay(), to.owed(invoice)]
        await send_letter(services, mailer, message, to.mail(subject, paragraphs))
    return nothing_to_store
