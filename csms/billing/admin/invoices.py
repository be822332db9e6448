"""`csms invoice`."""

from pydantic import Field

from csms.accounts.peers import find_peer
from csms.billing.admin.review import record_review
from csms.billing.bills import CREDITED_SQL
from csms.billing.invoices.received import receive_invoice
from csms.billing.invoices.sent import issue_due, resend
from csms.billing.invoices.state import update_state
from csms.billing.invoices.views import (
    CreditedInvoice,
    InvoiceDetail,
    InvoiceView,
    find_invoice,
    invoice_detail,
    invoice_rows,
    named_invoice,
)
from csms.billing.payments.entries import Payment, TypedAmount, book_payment, require_new_reference
from csms.billing.payments.peers import pay
from csms.billing.peer_bills.resale import resale_terms
from csms.billing.transaction import AccountingTransaction, accounting_for
from csms.common.errors import Conflict, Invalid, NotFound
from csms.db.pool import Row
from csms.operations.context import Context
from csms.operations.declare import Input, operation
from csms.operations.fields import Key, Name
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import ListQuery
from csms.operations.principal import Role
from ispcp import Bill, PaymentRequest
from ispcp.values import Id

_COLUMNS = ["id", "number", "peer", "direction", "issued_at", "due_on", "amount", "owed", "currency", "state", "reason"]


class OneInvoice(Input):
    id: Key | Name = Field(
        union_mode="left_to_right", description="The invoice's number or its id. Digits alone are taken as an id."
    )


class InvoiceQuery(ListQuery):
    peer: Name | None = Field(None, description="Only this peer's.")
    unsettled: bool = Field(False, description="Only those on which something is owed or disputed.")


class PeerToInvoice(Input):
    peer: Name = Field(description="The peer's provider id.")


class NewPayment(OneInvoice):
    reference: Name = Field(description="What the peer will find on its bank statement.")
    amount: TypedAmount | None = Field(None, description="For a part payment; by default all that is owed.")
    anyway: bool = Field(False, description="Although a part has been paid under this reference already.")


class InvoiceBills(OneInvoice):
    bill: list[Id] = Field([], max_length=2000, description="A billid; by default all in dispute. May be repeated.")


class CreditRequest(InvoiceBills):
    all: bool = Field(False, description="Every bill on it, also those that nobody disputes.")


class WriteOff(OneInvoice):
    reason: Name = Field(description="Why it will not be paid.")


@operation("invoice list", "GET /invoices", Role.VIEWER, example="--peer BETA --unsettled", columns=_COLUMNS)
async def list_invoices(ctx: Context, query: InvoiceQuery) -> list[InvoiceView]:
    """List the invoices and credit notes to and from peers, newest first."""
    chosen = KeysetQuery.newest_first(query, "i.id").searching("i.invoiceid", "p.provider_id", "i.state", "i.reason")
    chosen.where("p.id = {}", (await find_peer(ctx.db, query.peer)).id if query.peer else None)
    chosen.only("i.owed <> 0 or i.state in ('open', 'disputed')", query.unsettled)
    rows = await invoice_rows(ctx.db, chosen.sql, *chosen.values)
    return chosen.page([InvoiceView(**row) for row in rows], lambda invoice: invoice.id)


@operation("invoice show", "GET /invoices/{id}", Role.VIEWER, example="ALPHA-000003")
async def show_invoice(ctx: Context, one: OneInvoice) -> InvoiceDetail:
    """Show an invoice with its totals, bills, disputes and payments."""
    return await invoice_detail(ctx.db, one.id)


@operation("invoice issue", "POST /invoices", Role.FINANCE, arguments=["peer"], example="BETA", columns=_COLUMNS)
async def issue_now(ctx: Context, given: PeerToInvoice) -> list[InvoiceView]:
    """Invoice a peer now, for all that waits for its daily or monthly invoice."""
    issued = await issue_due(await accounting_for(ctx), (await find_peer(ctx.db, given.peer)).id)
    return [InvoiceView(**row) for row in await invoice_rows(ctx.db, "i.id = any($1) order by i.id", issued)]


@operation("invoice pay", "POST /invoices/{id}/pay", Role.FINANCE, example='3 --reference "transfer 2041"')
async def pay_invoice(ctx: Context, payment: NewPayment) -> InvoiceView:
    """Record that we have paid a received invoice, or had a refund that was due, and tell the peer.

    This moves no money. Bills in dispute are left out.
    """
    tx = await accounting_for(ctx)
    invoice = await named_invoice(ctx.db, payment.id)
    if payment.amount and not payment.anyway:
        await require_new_reference(tx, payment.reference, payment.amount, invoice_id=invoice["id"])
    await pay(tx, invoice, payment.amount, payment.reference)
    return InvoiceView(**await find_invoice(ctx.db, invoice["id"]))


@operation("invoice accept", "POST /invoices/{id}/accept", Role.FINANCE, example="3")
async def accept_invoice(ctx: Context, given: InvoiceBills) -> InvoiceView:
    """Accept held bills on a received invoice as they are, whatever their authid or price, and bill their drivers."""
    tx = await accounting_for(ctx)
    invoice = await _find(tx, given.id, "received")
    held = await ctx.db.fetch("select billid, document from disputed_bills where invoice_id = $1", invoice["id"])
    reviewed = _chosen(given, [row["billid"] for row in held], "is in dispute")
    (row,) = await ctx.db.fetch(
        "select invoiceid, billids, amount, currency from invoices where id = $1", invoice["id"]
    )
    bills = {billid: Bill.model_validate(document) for billid, document in held if document}
    resale = await resale_terms(ctx.db, invoice["peer_id"])
    if any(resale.lacks_vat_for(bills[billid]) for billid in reviewed & bills.keys() if not bills[billid].credits):
        raise Conflict("it comes without VAT; first give the VAT for our drivers with csms provider set --vat")
    verdict = await receive_invoice(tx, invoice["peer_id"], PaymentRequest(**row), bills, reviewed)
    still = set(verdict.billids or ())
    if reviewed <= still or (given.bill and reviewed & still):
        raise Conflict(f"that is for the peer to mend; see csms invoice show {given.id}")
    return InvoiceView(**await find_invoice(ctx.db, invoice["id"]))


@operation("invoice credit", "POST /invoices/{id}/credit", Role.FINANCE, example="3")
async def credit_invoice(ctx: Context, given: CreditRequest) -> CreditedInvoice:
    """Send a credit note for the disputed bills on an invoice of ours.

    Their charging sessions become void. To bill one differently instead, see `csms session correct`.
    """
    tx = await accounting_for(ctx)
    invoice = await _find(tx, given.id, "sent")
    rows = await ctx.db.fetch(
        f"""select b.id, b.billid, b.session_id, d.billid is not null as disputed
            from invoice_bills i join bills b on b.id = i.bill_id
            left join disputed_bills d on (d.invoice_id, d.billid) = (i.invoice_id, b.billid)
            where i.invoice_id = $1 and b.credits_id is null and not {CREDITED_SQL}""",
        invoice["id"],
    )
    if given.bill and given.all:
        raise Invalid("does not go with --bill", field="all")
    if rows and not (given.bill or given.all or (rows := [row for row in rows if row["disputed"]])):
        raise Conflict(f"no bill on the invoice {given.id} is in dispute; name one with --bill, or give --all")
    chosen = _chosen(given, [row["billid"] for row in rows], "can be credited")
    await record_review(tx, [row["session_id"] for row in rows if row["billid"] in chosen], "void", None)
    notes = await ctx.db.fetchval(
        """select array(select distinct note.invoiceid from bills c join invoice_bills its on its.bill_id = c.id
                        join invoices note on note.id = its.invoice_id where c.credits_id = any($1) order by 1)""",
        [row["id"] for row in rows if row["billid"] in chosen],
    )
    return CreditedInvoice(**await find_invoice(ctx.db, invoice["id"]), new_credit_notes=notes)


@operation("invoice resend", "POST /invoices/{id}/resend", Role.FINANCE, example="3")
async def resend_invoice(ctx: Context, one: OneInvoice) -> InvoiceView:
    """Ask the peer to judge a disputed invoice afresh. That is also done once a day."""
    tx = await accounting_for(ctx)
    invoice = await _find(tx, one.id, "sent")
    if invoice["state"] != "disputed":
        raise Conflict(f"the invoice {one.id} is {invoice['state']}, not disputed")
    await resend(tx, invoice["id"])
    return InvoiceView(**invoice)


@operation("invoice write-off", "POST /invoices/{id}/write-off", Role.FINANCE, example="3 --reason insolvent")
async def write_off(ctx: Context, given: WriteOff) -> InvoiceView:
    """Give up what is owed on an invoice of ours. The peer is not told, and a later payment undoes it."""
    tx = await accounting_for(ctx)
    invoice = await _find(tx, given.id, "sent")
    if invoice["owed"] <= 0:
        raise Conflict(f"nothing is owed on the invoice {given.id}")
    loss = Payment("received", invoice["owed"], invoice["currency"], ctx.now, given.reason, write_off=True)
    await book_payment(tx, loss, peer_id=invoice["peer_id"], invoice_id=invoice["id"])
    await update_state(tx, invoice["id"])
    return InvoiceView(**await find_invoice(ctx.db, invoice["id"]))


async def _find(tx: AccountingTransaction, name: int | str, direction: str) -> Row:
    invoice = await named_invoice(tx.db, name)
    if invoice["direction"] != direction:
        raise Conflict(f"we {invoice['direction']} the invoice {name}, and this is for one that we {direction}")
    return invoice


def _chosen(given: InvoiceBills, billids: list[str], what: str) -> set[str]:
    for billid in set(given.bill) - set(billids):
        raise NotFound(f"the invoice {given.id} has no bill {billid} that {what}", field="bill")
    if not billids:
        raise Conflict(f"no bill on the invoice {given.id} {what}")
    return set(given.bill or billids)
