"""A payment that is typed in, or that a peer reports, after a statement has booked it."""

from datetime import datetime
from decimal import Decimal
from typing import Literal

from csms.billing.transaction import AccountingTransaction
from csms.common.errors import Conflict
from csms.db.pool import Db

_DAYS = 14
_OWN = "bank_matches m join payments y on y.id = m.payment_id and m.is_own"

# The payments on the invoice `i` as both providers know them. What only our bank's statement showed is left out.
EXCHANGED_PAYMENTS_SQL = """
    select paymentid, amount, paid_at, reference, id from payments p where invoice_id = i.id and not write_off
      and (direction = 'sent' or not exists (select from bank_matches where payment_id = p.id and is_own))
      and paymentid not in (select paymentid from late_payment_reports where invoice_id = i.id)
    union all select paymentid, amount, paid_at, reference, null from late_payment_reports where invoice_id = i.id"""


async def require_not_imported(
    tx: AccountingTransaction, amount: Decimal, column: Literal["driver_id", "invoice_id"], key: int, at: datetime
) -> None:
    """Refuse a typed payment if a statement has booked as much, at about that time, for this driver or invoice."""
    query = f"""select e.id as entry, e.day from {_OWN} and not m.undone join bank_entries e on e.id = m.entry_id
                where y.{column} = $1 and abs(e.day - $3::date) <= {_DAYS}
                group by e.id, e.day having sum(y.amount) = $2 limit 1"""
    if found := await tx.db.fetchrow(query, key, amount, at.astimezone(tx.zone).date()):
        raise Conflict("bank-booked-this-payment", **found)


async def unreported(db: Db, invoice_id: int) -> Decimal:
    """Return how much statements have booked on an invoice to a peer that the peer has not reported."""
    amount: Decimal = await db.fetchval(
        f"""select (select coalesce(sum(y.amount), 0) from {_OWN} where y.invoice_id = $1)
                   - (select coalesce(sum(imported), 0) from late_payment_reports where invoice_id = $1)""",
        invoice_id,
    )
    return amount


async def imported_part(db: Db, invoice_id: int, reported: Decimal) -> Decimal:
    """Return how much of a payment that a peer reports has been booked from a statement."""
    waiting = await unreported(db, invoice_id)
    return min(waiting, reported, key=abs) if waiting * reported > 0 else Decimal(0)


async def taken_back(db: Db, invoice_id: int) -> Decimal:
    """Return how much of what was paid on an invoice was a wrong match, or was reversed by the bank."""
    amount: Decimal = await db.fetchval(
        f"""select -coalesce(sum(y.amount), 0) from {_OWN} join bank_entries e on e.id = m.entry_id
            where y.invoice_id = $1 and y.amount < 0 and (m.undone or e.reverses_id is not null)""",
        invoice_id,
    )
    return amount
