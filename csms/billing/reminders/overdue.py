"""Finding the invoices that drivers should have paid by now."""

from datetime import date
from decimal import Decimal
from typing import NamedTuple

from csms.accounts.ledger import LedgerAccount, balance_sql
from csms.billing.debits.accounts import debits_to_come
from csms.billing.reminders.schedule import Arrears, ReminderPolicy
from csms.billing.rent.invoices import WITH_RENT_SQL
from csms.common.messages import Message
from csms.common.money import from_euros
from csms.db.pool import Db, Row

# A notification has no balance, and need not show every entry.
_KNOWN_UNTIL_SQL = """greatest(o.payments_checked_on, (select max(day) from bank_entries
                                                       where owner_id = o.id and closing is not null and day <= $2))"""
# The first day of the latest statement that follows on no earlier one. One that overlaps has only its new entries here.
_LAST_GAP = """
    with statements as (
        select account, currency, opening, closing, min(day) as day,
               closing - coalesce(sum(amount) filter (where state <> 'duplicate'), 0) as before_new
        from bank_entries where owner_id = $1 and closing is not null group by 1, 2, 3, 4)
    select max(day) from statements s
    where day > coalesce((select payments_checked_on from owners where id = $1), '-infinity')
      and exists (select from statements where (account, currency) = (s.account, s.currency) and day < s.day)
      and not exists (select from statements where closing in (s.opening, s.before_new) and day <= s.day)"""
# The day of the last settlement that took back a set-off, and had no invoice on which to ask for it.
_REOPENED_SQL = """(select max(issued_at at time zone provider_zone())::date from settlements
                    where owner_id = d.stands_for and currency = i.currency
                      and (document->>'collected_gross')::numeric < 0
                      and (document->>'invoiced_gross')::numeric <= 0)"""
_MAYBE_PAID_SQL = """exists (
    select from bank_entries e left join bank_entry_details t on t.entry_id = e.id
    where e.state = 'unmatched' and e.owner_id = i.owner_id and e.currency = i.currency and e.amount > 0
      and e.day >= i.issued_at::date - 1
      and (e.amount in (i.owed, i.amount) or t.details->>'iban' = d.iban
           or lower(t.details->>'name') = lower(d.name)))"""


class OverdueInvoice(NamedTuple):
    """An invoice that is past its due date."""

    id: int
    number: str
    payment_reference: str
    due_on: date
    owed: Decimal
    currency: str
    driver_id: int
    driver: str
    blocks: bool
    arrears: Arrears
    held: Message | None  # why it must not be chased now


async def reminder_policies(db: Db, today: date, owner_id: int | None = None) -> dict[int, ReminderPolicy]:
    """Return the policy of each owner, or of just one."""
    query = f"select id, reminder_days, block_days, {_KNOWN_UNTIL_SQL} from owners o where id = coalesce($1, id)"
    return {key: ReminderPolicy(*values) for key, *values in await db.fetch(query, owner_id, today)}


async def overdue_invoices(db: Db, owner_id: int, today: date, driver_id: int | None = None) -> list[OverdueInvoice]:
    """Return the overdue invoices to an owner's drivers, or to one of them."""
    rows = await db.fetch(
        f"""select i.id, i.invoiceid, i.payment_reference, i.due_on, i.owed, i.currency, i.driver_id, d.name,
                   coalesce(r.blocks, false) and d.overdue as blocks, coalesce(r.sent, 0) as sent, r.reminded_on,
                   r.block_on, d.email, i.issued_at, pdf.made_at,
                   greatest(i.due_on, (pdf.made_at at time zone provider_zone())::date,
                            (select max(returned_at at time zone provider_zone())::date from debits
                             where invoice_id = i.id), {_REOPENED_SQL}) as late_since,
                   exists (select from debits where driver_id = d.id and state = 'pending') as is_pending,
                   (select {balance_sql(LedgerAccount.DRIVER_RECEIVABLE)} from ledger_entries
                    where driver_id = d.id and currency = i.currency) as balance,
                   sum(i.owed) over (partition by d.id, i.currency) as total, {_MAYBE_PAID_SQL} as maybe_paid,
                   {WITH_RENT_SQL} as with_rent
            from invoices i join drivers d on d.id = i.driver_id left join reminders r on r.invoice_id = i.id
            left join invoice_documents pdf on pdf.invoice_id = i.id
            where i.owner_id = $1 and i.owed > 0 and i.due_on < $2 and d.kind <> 'visitors'
              and i.driver_id between coalesce($3::bigint, 0) and coalesce($3, 9e18::bigint)
            order by lower(d.name), i.id""",
        owner_id,
        today,
        driver_id,
    )
    if not rows:
        return []
    to_collect, gap = await debits_to_come(db, owner_id, today, driver_id), await db.fetchval(_LAST_GAP, owner_id)
    return [
        OverdueInvoice._make(
            [*row[:9], Arrears._make(row[name] for name in Arrears._fields), _held(row, row["id"] in to_collect, gap)]
        )
        for row in rows
    ]


def _held(invoice: Row, is_to_collect: bool, gap: date | None) -> Message | None:
    reasons = {
        "paid-with-rent": invoice["with_rent"],
        "reminder-no-pdf": not invoice["made_at"],
        "reminder-debit-pending": invoice["is_pending"],
        "reminder-debit-to-come": is_to_collect,
        "reminder-maybe-paid": invoice["maybe_paid"],
        "reminder-statement-missing": gap and invoice["issued_at"].date() <= gap,
        "reminder-too-little": min(invoice["balance"], invoice["total"]) < from_euros(1, invoice["currency"]),
        "mail-no-address": not invoice["email"],
    }
    return next((Message(code) for code, applies in reasons.items() if applies), None)
