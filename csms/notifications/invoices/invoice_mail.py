"""The email that brings a driver an invoice. A trigger adds a row to `invoice_mails` when its PDF is stored."""

from collections.abc import Sequence
from datetime import date

from csms.billing.debits.accounts import debit_notices
from csms.billing.invoices.views import INVOICED_MONTH_SQL
from csms.billing.pdfs.store import file_name
from csms.billing.rent.invoices import WITH_RENT_SQL
from csms.common.messages import Message
from csms.db.outbox import OutboxMessage, Receipt
from csms.db.pool import Connection, Db, Row, transaction
from csms.notifications.invoices.letters import Recipient, find_recipient, local_day, post_letters, send_letter
from csms.notifications.invoices.report_mail import queue_reports, report_files
from csms.notifications.mail import Attachment, Mailer
from csms.operations.token_masks import mask_iban
from csms.services import Services

KIND = "invoice email"


async def queue_invoice_mails(services: Services, mailer: Mailer) -> None:
    """Queue the invoices that wait. With no mail server they are given up, so that none is mailed months late."""
    if not await services.pool.fetchval("select exists (select from invoice_mails where state = 'waiting')"):
        return
    state, problem = ("queued", None) if mailer.is_set_up else ("not-sent", Message("no-mail-server"))
    async with transaction(services.pool) as db:
        update = """update invoice_mails set state = $1, problem = $2, was_queued = was_queued or $3
                    from (select invoice_id as id, not was_queued as is_new from invoice_mails
                          where state = 'waiting') w where invoice_id = w.id returning w.*"""
        rows, now = await db.fetch(update, state, problem, mailer.is_set_up), services.clock.now()
        if mailer.is_set_up:
            await post_letters(db, KIND, [row["id"] for row in rows], now)
            await queue_reports(db, [row["id"] for row in rows if row["is_new"]], now)


async def deliver_invoice(services: Services, mailer: Mailer, message: OutboxMessage) -> Receipt:
    """Send an invoice, and record whether that worked."""
    db, now = services.pool, services.clock.now()
    query = f"""select i.*, i.invoiceid as number, pdf, {WITH_RENT_SQL} as with_rent, {INVOICED_MONTH_SQL} as for_month
                from invoices i join invoice_documents on invoice_id = i.id where i.id = $1"""
    (invoice,) = await db.fetch(query, message.body["key"])
    to, number = await find_recipient(db, invoice["driver_id"]), invoice["number"]
    kind = "mail-credit-note" if invoice["credit_note"] else "mail-receipt" if invoice["receipt"] else "mail-invoice"
    subject = Message(kind, number=number, provider=to.seller_name)
    amount = to.language.money(abs(invoice["amount"]), invoice["currency"])
    month = to.language.month(invoice["for_month"])
    paragraphs = [Message("mail-attached", subject=subject, month=month, amount=amount)]
    paragraphs += await _payment(db, invoice, to, await local_day(db, now))
    attachments = [Attachment(file_name(number), "application/pdf", invoice["pdf"])]
    attachments += await report_files(db, invoice["driver_id"], invoice["month"], to.language)
    mail = to.mail(subject, paragraphs, attachments)
    problem = await send_letter(services, mailer, message, mail)

    async def record(tx: Connection) -> None:
        update = """update invoice_mails set state = $2, problem = $3, sent_at = coalesce($4, sent_at)
                    where invoice_id = $1"""
        await tx.execute(update, invoice["id"], "not-sent" if problem else "sent", problem, None if problem else now)

    return record


async def _payment(db: Db, invoice: Row, to: Recipient, today: date) -> Sequence[Message]:
    """Return how what is owed gets paid. For a direct debit, this is the pre-notification."""
    if not invoice["owed"]:
        return [Message("mail-nothing-to-pay")]
    debits = (await debit_notices(db, invoice["driver_id"], today)).get(invoice["id"], ())
    notices = [
        Message(
            "mail-debit",
            amount=to.language.money(amount, "EUR"),
            day=to.language.day(day),
            account=mask_iban(account or ""),
            mandate=mandate,
            creditor_id=creditor_id,
        )
        for amount, day, account, mandate, creditor_id in debits
    ]
    if invoice["with_rent"] and not notices:
        return [Message("mail-with-rent", amount=to.language.money(invoice["owed"], invoice["currency"]))]
    return notices or [to.how_to_pay(), to.owed(invoice)]
