"""`csms invoice`."""

from datetime import datetime
from typing import Literal

from pydantic import Field

from csms.accounts.peers import find_peer
from csms.billing.bills import Direction
from csms.billing.payments import pay
from csms.errors import NotFound
from csms.events.log import EVENTS_APPENDED
from csms.operations.context import Context
from csms.operations.declare import Input, Output, operation
from csms.operations.fields import Key, Money, Name, Number
from csms.operations.keys import Role


class OneInvoice(Input):
    id: Key = Field(description="The invoice's id, as `csms invoice list` shows it.")


class InvoiceQuery(Input):
    peer: Name | None = Field(None, description="Only this peer's.")


class Payment(OneInvoice):
    reference: Name = Field(description="What the peer will find on its bank statement.")


class Invoice(Output):
    id: int
    number: str = Field(description="What its sender calls it.")
    peer: str
    direction: Direction
    issued_at: datetime
    amount: Money
    currency: str
    state: Literal["open", "accepted", "disputed", "paid", "credited", "written-off"]
    reason: str | None = Field(description="Why it, or our payment of it, is disputed.")


class InvoicedBill(Output):
    billid: str
    token: str
    charger: str
    started_at: datetime
    energy_wh: Number
    net: Money
    vat: Money
    gross: Money


class InvoiceDetail(Invoice):
    bills: list[InvoicedBill]


@operation("invoice list", "GET /invoices", Role.VIEWER, example="--peer BETA")
async def list_invoices(ctx: Context, query: InvoiceQuery) -> list[Invoice]:
    """List the invoices to and from peers, newest first."""
    return await _invoices(ctx, peer_id=(await find_peer(ctx.db, query.peer)).id if query.peer else None)


@operation("invoice show", "GET /invoices/{id}", Role.VIEWER, example="3")
async def show_invoice(ctx: Context, one: OneInvoice) -> InvoiceDetail:
    """Show an invoice with its bills."""
    found = await _invoices(ctx, invoice_id=one.id)
    if not found:
        raise NotFound(f"there is no invoice {one.id}; see csms invoice list")
    bills = await ctx.db.fetch(
        """select billid, document->>'userid' as token, document->>'cpid' as charger, document->>'start' as started_at,
                  document->'energy_wh' as energy_wh, net, vat, gross
           from bills b join invoice_bills on bill_id = b.id where invoice_id = $1 order by b.id""",
        one.id,
    )
    return InvoiceDetail(**dict(found[0]), bills=[InvoicedBill(**row) for row in bills])


@operation("invoice pay", "POST /invoices/{id}/payments", Role.FINANCE, example='3 --reference "transfer 2041"')
async def pay_invoice(ctx: Context, payment: Payment) -> Invoice:
    """Record that we have paid a received invoice, and tell the peer. This moves no money."""
    await pay(ctx.db, payment.id, payment.reference, ctx.now)
    ctx.announce(EVENTS_APPENDED, None)
    return (await _invoices(ctx, invoice_id=payment.id))[0]


async def _invoices(ctx: Context, *, invoice_id: int | None = None, peer_id: int | None = None) -> list[Invoice]:
    rows = await ctx.db.fetch(
        """select i.id, i.invoiceid as number, p.provider_id as peer, i.direction, i.issued_at, i.amount, i.currency,
                  i.state, i.reason
           from invoices i join peers p on p.id = i.peer_id
           where ($1::bigint is null or i.id = $1) and ($2::bigint is null or p.id = $2) order by i.id desc""",
        invoice_id,
        peer_id,
    )
    return [Invoice(**row) for row in rows]
