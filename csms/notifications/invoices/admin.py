"""`csms invoice mail`, `month mail` and `reminder send`: mailing now."""

from pydantic import Field

from csms.authorization.decision import ACCESS_CHANGED
from csms.billing.reminders.overdue import overdue_invoices
from csms.billing.transaction import accounting_for
from csms.common.errors import Conflict, NotFound
from csms.notifications.invoices.reminder_mail import chase
from csms.notifications.mail import Mailer
from csms.operations.declare import Context, Input, NoInput, Output, Role, operation
from csms.operations.fields import Text
from csms.operations.owners.choice import sole_owner
from csms.tariffs.date_fields import Month, first_day


class InvoiceToMail(Input):
    """An invoice to a driver."""

    number: Text = Field(description="The invoice's number.")


class MonthToMail(Input):
    """A closed month."""

    month: Month = Field(description="The month, such as 2026-11.")


class MailsQueued(Output):
    """How many emails are on their way."""

    emails: int


@operation("invoice mail", "POST /invoice-mails", Role.FINANCE, arguments=["number"], example="ALPHA-000001")
async def mail_invoice(ctx: Context, given: InvoiceToMail) -> MailsQueued:
    """Email an invoice to its driver again."""
    query = """select i.id, d.name, d.email, exists (select from invoice_mails where invoice_id = i.id) as is_made
               from invoices i join drivers d on d.id = i.driver_id
               where lower(i.invoiceid) = lower($1) and d.kind <> 'visitors'"""
    if (invoice := await ctx.db.fetchrow(query, given.number)) is None:
        raise NotFound("no-invoice-to-mail", number=given.number)
    if not invoice["email"]:
        raise Conflict("driver-has-no-email", name=invoice["name"])
    if not invoice["is_made"]:
        raise Conflict("invoice-has-no-pdf", number=given.number)
    return await _queue(ctx, [invoice["id"]])


@operation("month mail", "POST /months/{month}/mail", Role.FINANCE, example="2026-11")
async def mail_month(ctx: Context, given: MonthToMail) -> MailsQueued:
    """Email those of a month's invoices that could not be sent before."""
    query = """select i.id from invoices i join invoice_mails m on m.invoice_id = i.id
               join drivers d on d.id = i.driver_id
               where i.month = $1 and m.state = 'not-sent' and m.sent_at is null and d.email is not null"""
    return await _queue(ctx, [key for (key,) in await ctx.db.fetch(query, first_day(given.month))])


@operation("reminder send", "POST /reminders", Role.FINANCE)
async def send_reminders(ctx: Context, _: NoInput) -> MailsQueued:
    """Send the reminders that are due, and block where that is due. First record all payments up to today."""
    _require_mail_server(ctx)
    tx = await accounting_for(ctx)
    today = ctx.now.astimezone(tx.zone).date()
    owner_id = ctx.owner_id or await sole_owner(ctx.db, lambda key: overdue_invoices(ctx.db, key, today))
    update = "update owners set payments_checked_on = $2 where id = $1"
    await ctx.db.execute(update, owner_id, today)
    emails, access_changed = await chase(tx, owner_id)
    if access_changed:
        ctx.publish_after_commit(ACCESS_CHANGED, None)
    return MailsQueued(emails=emails)


async def _queue(ctx: Context, invoice_ids: list[int]) -> MailsQueued:
    _require_mail_server(ctx)
    update = "update invoice_mails set state = 'waiting', problem = null where invoice_id = any($1)"
    await ctx.db.execute(update, invoice_ids)
    return MailsQueued(emails=len(invoice_ids))


def _require_mail_server(ctx: Context) -> None:
    if not ctx.part(Mailer).is_set_up:
        raise Conflict("no-mail-server")
