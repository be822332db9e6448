"""Invoices as people and scripts see them."""

from collections.abc import Iterable
from datetime import date, datetime
from decimal import Decimal

from pydantic import Field

from csms.billing.bills import Direction
from csms.billing.invoices.state import InvoiceState
from csms.billing.views import BillView, bill_rows
from csms.common.errors import Conflict, NotFound
from csms.db.pool import Db, Row
from csms.operations.declare import Output
from csms.operations.fields import Money, Number


class InvoiceView(Output):
    id: int
    number: str = Field(description="What its sender calls it.")
    peer: str
    direction: Direction
    credit_note: bool
    issued_at: datetime
    due_on: date | None
    amount: Money
    owed: Money = Field(description="Of a received one, without the bills in dispute. Negative: a refund is due.")
    currency: str
    state: InvoiceState
    reason: str | None = Field(description="Why it, or our payment of it, is disputed.")


class CreditedInvoice(InvoiceView):
    new_credit_notes: list[str] = Field(description="Their numbers.")


class VatTotal(Output):
    vat_percent: Money | None
    net: Money
    vat: Money
    gross: Money


class DisputedBill(Output):
    billid: str
    token: str | None
    charger: str | None
    started_at: datetime | None
    energy_wh: Number | None
    gross: Money | None
    reason: str | None


class InvoicePayment(Output):
    paid_at: datetime
    amount: Money
    write_off: bool
    reference: str


class InvoiceDetail(InvoiceView):
    seller: dict[str, str | None] | None = Field(description="On one that we sent, as it was then.")
    buyer: dict[str, str | None] | None
    reverse_charge: bool
    totals: list[VatTotal]
    bills: list[BillView]
    disputed: list[DisputedBill]
    payments: list[InvoicePayment]


async def invoice_rows(db: Db, condition: str, *values: object) -> list[Row]:
    return await db.fetch(
        f"""select i.id, i.invoiceid as number, p.provider_id as peer, i.peer_id, i.direction, i.credit_note,
                   i.issued_at, i.due_on, i.amount, i.owed, i.currency, i.state,
                   coalesce(i.reason, i.payment_objection) as reason,
                   i.parties->'seller' as seller, i.parties->'buyer' as buyer
            from invoices i join peers p on p.id = i.peer_id where {condition}""",
        *values,
    )


async def find_invoice(db: Db, invoice_id: int) -> Row:
    for row in await invoice_rows(db, "i.id = $1", invoice_id):
        return row
    raise NotFound(f"there is no invoice {invoice_id}; see csms invoice list")


async def named_invoice(db: Db, name: int | str) -> Row:
    """By its id, or by its number. Its sender chooses that, so two peers may have used the same."""
    if isinstance(name, int):
        return await find_invoice(db, name)
    rows = await invoice_rows(db, "lower(i.invoiceid) = lower($1) order by i.id limit 10", name)
    if not rows:
        raise NotFound(f"there is no invoice {name}; see csms invoice list")
    if len(rows) > 1:
        each = " or ".join(f"{row['id']} ({row['direction']}, {row['peer']})" for row in rows)
        raise Conflict(f"several invoices have the number {name}; give the id, {each}")
    return rows[0]


async def bills_on(db: Db, invoice_id: int) -> list[Row]:
    condition = "b.id in (select bill_id from invoice_bills where invoice_id = $1) order by b.id"
    return await bill_rows(db, condition, invoice_id, lines=True)


async def invoice_detail(db: Db, name: int | str) -> InvoiceDetail:
    invoice = await named_invoice(db, name)
    invoice_id, bills = invoice["id"], await bills_on(db, invoice["id"])
    disputed = await db.fetch(
        """select billid, reason, it->>'userid' as token, it->>'cpid' as charger, it->>'start' as started_at,
                  it->'energy_wh' as energy_wh, it->>'amount' as gross
           from disputed_bills d, coalesce(d.document, (
               select b.document from bills b where b.peer_id = $2 and b.direction = $3 and b.billid = d.billid)) it
           where invoice_id = $1 order by started_at, billid""",
        invoice_id,
        invoice["peer_id"],
        invoice["direction"],
    )
    payments = await db.fetch("select * from payments where invoice_id = $1 order by id", invoice_id)
    return InvoiceDetail(
        **invoice,
        reverse_charge=any(bill["reverse_charge"] for bill in bills),
        totals=vat_totals(bills),
        bills=[BillView(**row) for row in bills],
        disputed=[DisputedBill(**row) for row in disputed],
        payments=[InvoicePayment(**row) for row in payments],
    )


def vat_totals(bills: Iterable[Row]) -> list[VatTotal]:
    """Sums of the bills' lines. A peer's bill whose lines do not add up to it counts without a rate."""
    totals: dict[Decimal | None, tuple[Decimal, Decimal]] = {}
    for bill in bills:
        lines = [
            (line.get("vat_percent"), Decimal(line["amount_excl_vat"]), Decimal(line["amount"]))
            for line in bill["lines"]
        ]
        if (sum(line[1] for line in lines), sum(line[2] for line in lines)) != (bill["net"], bill["gross"]):
            lines = [(None, bill["net"], bill["gross"])]
        for percent, net, gross in lines:
            rate = None if percent is None else Decimal(percent).normalize()
            before = totals.get(rate, (Decimal(0), Decimal(0)))
            totals[rate] = before[0] + net, before[1] + gross
    return [
        VatTotal(vat_percent=rate, net=net, vat=gross - net, gross=gross)
        for rate, (net, gross) in sorted(totals.items(), key=lambda item: item[0] or 0)
    ]
