"""Direct debit files, as commands and pages show them."""

from datetime import date, datetime
from typing import Literal

from pydantic import Field

from csms.billing.debits.returns import reason_for
from csms.common.errors import NotFound
from csms.db.pool import Db
from csms.operations.declare import Output
from csms.operations.fields import Money, Worded

DebitState = Literal["pending", "collected", "returned", "cancelled"]

FILES_SQL = """
    select f.id, f.message_id, f.created_at, 'EUR' as currency, t.* from debit_files f, lateral (
        select count(*) as count, sum(amount) as amount, min(collect_on) as collect_on,
               count(*) filter (where state = 'returned') as returned,
               case when bool_or(state = 'pending') then 'pending' when bool_and(state = 'cancelled') then 'cancelled'
                    when bool_or(state = 'collected') then 'collected' else 'returned' end as state
        from debits where file_id = f.id) t"""


class DebitFile(Output):
    """A file of direct debits for the bank."""

    id: int
    message_id: str
    created_at: datetime
    collect_on: date
    count: int
    amount: Money
    currency: str
    returned: int
    state: DebitState


class Debit(Output):
    """An amount that is collected for an invoice."""

    driver: str
    number: str = Field(description="The invoice's number.")
    amount: Money
    currency: str = "EUR"
    collect_on: date
    state: DebitState = "pending"
    note: Worded | None = None


class DebitFileDetail(DebitFile):
    """A file with its debits."""

    debits: list[Debit]


async def find_file(db: Db, file_id: int) -> DebitFile:
    """Return a file, or raise `NotFound`."""
    if (row := await db.fetchrow(f"{FILES_SQL} where f.id = $1", file_id)) is None:
        raise NotFound("no-such-debit-file", id=file_id)
    return DebitFile(**row)


async def file_detail(db: Db, file_id: int) -> DebitFileDetail:
    """Return a file with its debits, or raise `NotFound`."""
    file = await find_file(db, file_id)
    rows = await db.fetch(
        """select d.name as driver, i.invoiceid as number, t.amount, t.collect_on, t.state, t.reason_code
           from debits t join drivers d on d.id = t.driver_id join invoices i on i.id = t.invoice_id
           where t.file_id = $1 order by t.id""",
        file_id,
    )
    debits = [Debit(**row, note=reason_for(row["reason_code"]) if row["state"] == "returned" else None) for row in rows]
    return DebitFileDetail(**file.model_dump(), debits=debits)
