"""Reminding drivers of overdue invoices, and blocking those who were told so. A driver gets one email for all."""

from datetime import date

from csms.billing.reminders.blocking import update_blocks
from csms.billing.reminders.overdue import overdue_invoices, reminder_policies
from csms.billing.reminders.schedule import block_day, is_block_due, is_reminder_due
from csms.billing.transaction import AccountingTransaction
from csms.common.messages import Message
from csms.db.outbox import OutboxMessage, Receipt, nothing_to_store
from csms.db.pool import Connection
from csms.notifications.invoices.letters import find_recipient, local_day, post_letters, send_letter
from csms.notifications.mail import Mailer
from csms.services import Services

KIND = "reminder email"


async def chase(tx: AccountingTransaction, owner_id: int) -> tuple[int, bool]:
    """Queue an owner's due reminders, and block. Return how many drivers are reminded, and whether access changed."""
    today = tx.now.astimezone(tx.zone).date()
    (policy,) = (await reminder_policies(tx.db, today, owner_id)).values()
    overdue = [each for each in await overdue_invoices(tx.db, owner_id, today) if not each.held]
    reminded = {each.driver_id for each in overdue if is_reminder_due(policy, each.arrears, today)}
    await post_letters(tx.db, KIND, reminded, tx.now)
    blocking = [each for each in overdue if is_block_due(policy, each.arrears, today)]
    update = "update reminders set blocks = true where invoice_id = any($1) and not blocks"
    await tx.db.execute(update, [each.id for each in blocking])
    return len(reminded), await update_blocks(tx.db, {each.driver_id for each in blocking})


async def deliver_reminder(services: Services, mailer: Mailer, message: OutboxMessage) -> Receipt:
    """Send a driver a reminder if one is still due, and record it."""
    db, driver_id = services.pool, message.body["key"]
    to, today = await find_recipient(db, driver_id), await local_day(db, services.clock.now())
    (policy,) = (await reminder_policies(db, today, to.seller.owner_id)).values()
    overdue = [each for each in await overdue_invoices(db, to.seller.owner_id, today, driver_id) if not each.held]
    if not (policy.known_until and (due := [each for each in overdue if is_reminder_due(policy, each.arrears, today)])):
        return nothing_to_store
    # Those that fell due only lately may be paid already.
    listed = [each for each in overdue if each in due or each.arrears.sent]
    block_days = {each.id: block_day(policy, each.arrears, today) for each in listed}
    paragraphs = [Message("mail-overdue", day=to.language.day(policy.known_until)), to.how_to_pay()]
    paragraphs += [to.owed(each._asdict()) for each in listed]
    if (first := min(day or date.max for day in block_days.values())) < date.max:
        paragraphs.append(Message("mail-block", day=to.language.day(first)))
    mail = to.mail(Message("mail-reminder", provider=to.seller_name), paragraphs)
    problem = await send_letter(services, mailer, message, mail)

    async def record(tx: Connection) -> None:
        upsert = """insert into reminders as r (invoice_id, sent, reminded_on, block_on) values ($1, 1, $2, $3)
                    on conflict (invoice_id) do update set sent = r.sent + 1, reminded_on = $2,
                                                           block_on = coalesce($3, r.block_on)"""
        # A block that the driver was not told of does not count as announced.
        await tx.executemany(upsert, [(each.id, today, None if problem else block_days[each.id]) for each in due])

    return record
