"""Reading drivers' invoices for commands and pages."""

from datetime import date, datetime
from typing import Literal

from pydantic import Field

from csms.billing.invoices.vat import VatTotal
from csms.billing.invoices.views import InvoicePayment, bills_on
from csms.billing.rent.invoices import WITH_RENT_SQL
from csms.billing.views import BillView
from csms.common.messages import Message
from csms.db.pool import Db
from csms.operations.declare import Output
from csms.operations.fields import Money, Worded


class DriverInvoice(Output):
    """An invoice, a receipt or a credit note to a driver."""

    id: int
    number: str
    driver: str
    driver_id: int
    kind: Literal["invoice", "receipt", "credit-note"]
    month: str
    issued_at: datetime
    due_on: date | None
    amount: Money
    owed: Money = Field(description="What is still to pay.")
    currency: str
    payment_reference: str
    state: Literal["open", "paid", "credited", "written-off"]
    with_rent: bool
    mailed_at: datetime | None
    not_mailed: Worded | None = Field(description="Why its last email was not sent.")


class InvoicedItem(Output):
    """Something on an invoice that is not a charge, such as a monthly fee."""

    description: str | None
    net: Money
    vat_percent: Money | None


class DriverInvoiceDetail(DriverInvoice):
    """A driver's invoice with its parties, totals, bills, items and payments."""

    seller: dict[str, str | None] | None
    buyer: dict[str, str | None] | None
    totals: list[VatTotal]
    bills: list[BillView]
    items: list[InvoicedItem]
    payments: list[InvoicePayment] = Field(description="The payments that named it. Others settle the oldest invoice.")


async def driver_invoices(db: Db, condition: str, *values: object) -> list[DriverInvoice]:
    """Return the invoices `i` to the drivers `d` that meet an SQL condition."""
    rows = await db.fetch(
        f"""select i.id, i.invoiceid as number, d.name as driver, to_char(i.month, 'YYYY-MM') as month, i.issued_at,
                   case when credit_note then 'credit-note' when receipt then 'receipt' else 'invoice' end as kind,
                   i.due_on, i.amount, i.owed, i.currency, i.payment_reference, i.state, i.driver_id,
                   {WITH_RENT_SQL} as with_rent,
                   (select sent_at from invoice_mails where invoice_id = i.id) as mailed_at,
                   (select problem from invoice_mails where invoice_id = i.id) as problem
            from invoices i join drivers d on d.id = i.driver_id where {condition}""",
        *values,
    )
    return [DriverInvoice(**row, not_mailed=row["problem"] and Message.of(row["problem"])) for row in rows]


async def driver_invoice_named(db: Db, name: int | str) -> DriverInvoice | None:
    """Return the driver's invoice that has this id or this number, if there is one."""
    condition = "i.id = $1" if isinstance(name, int) else "lower(i.invoiceid) = lower($1)"
    return next(iter(await driver_invoices(db, condition, name)), None)


async def driver_invoice_detail(db: Db, invoice: DriverInvoice) -> DriverInvoiceDetail:
    """Return all that is known about a driver's invoice."""
    query = "select totals, parties->'seller' as seller, parties->'buyer' as buyer from invoices where id = $1"
    (stored,) = await db.fetch(query, invoice.id)
    items = await db.fetch("select * from invoice_items where invoice_id = $1 order by id", invoice.id)
    payments = await db.fetch("select * from payments where invoice_id = $1 order by id", invoice.id)
    return DriverInvoiceDetail(
        **dict(invoice),
        **stored,
        bills=[BillView(**row) for row in await bills_on(db, invoice.id)],
        items=[InvoicedItem(**row) for row in items],
        payments=[InvoicePayment(**row) for row in payments],
    )
