"""Reading drivers' invoices for commands and pages."""

from datetime import date, datetime
from typing import Literal

from pydantic import Field

from csms.db.pool import Db
from csms.operations.declare import Output
from csms.operations.fields import Money


class DriverInvoice(Output):
    """An invoice, a receipt or a credit note to a driver."""

    id: int
    number: str
    driver: str
    kind: Literal["invoice", "receipt", "credit-note"]
    month: str
    issued_at: datetime
    due_on: date | None
    amount: Money
    owed: Money = Field(description="What is still to pay.")
    currency: str
    payment_reference: str
    state: Literal["open", "paid", "credited", "written-off"]


async def driver_invoices(db: Db, condition: str, *values: object) -> list[DriverInvoice]:
    """Return the invoices `i` to the drivers `d` that meet an SQL condition."""
    rows = await db.fetch(
        f"""select i.id, i.invoiceid as number, d.name as driver, to_char(i.month, 'YYYY-MM') as month, i.issued_at,
                   case when credit_note then 'credit-note' when receipt then 'receipt' else 'invoice' end as kind,
                   i.due_on, i.amount, i.owed, i.currency, i.payment_reference, i.state
            from invoices i join drivers d on d.id = i.driver_id where {condition}""",
        *values,
    )
    return [DriverInvoice(**row) for row in rows]
