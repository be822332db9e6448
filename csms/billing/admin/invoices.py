"""`csms invoice`: the invoices between us and peers, and showing or writing off a driver's."""

from pydantic import Field

from csms.accounts.ledger import Payer
from csms.accounts.peers import find_peer
from csms.authorization.decision import ACCESS_CHANGED
from csms.billing.bank.later_payments import require_not_imported
from csms.billing.bills import CREDITED_SQL
from csms.billing.driver_invoices.views import (
    DriverInvoice,
    DriverInvoiceDetail,
    driver_invoice_detail,
    driver_invoice_named,
    driver_invoices,
)
from csms.billing.invoices import views
from csms.billing.invoices.received import receive_invoice
from csms.billing.invoices.running import reject_held
from csms.billing.invoices.sent import issue_due, resend
from csms.billing.invoices.state import update_state
from csms.billing.invoices.uninvoiced import judge_again
from csms.billing.invoices.views import CreditedInvoice, InvoiceDetail, InvoiceView, find_invoice
from csms.billing.model import MAX_BILLS_ON_INVOICE, Bill, Direction, PeerInvoice
from csms.billing.payments.entries import Payment, TypedAmount, book_payment, require_new_reference
from csms.billing.payments.peers import pay
from csms.billing.peer_bills.resale import resale_terms
from csms.billing.session_billing import record_review
from csms.billing.transaction import AccountingTransaction, accounting_for
from csms.common.errors import Conflict, Invalid, NotFound
from csms.common.messages import Message
from csms.common.values import ExternalId
from csms.db.pool import Row
from csms.operations.declare import Context, Input, Role, operation
from csms.operations.fields import Name, RowId
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import ListQuery

_COLUMNS = ["id", "number", "peer", "direction", "issued_at", "due_on", "amount", "owed", "currency", "state", "reason"]


class OneInvoice(Input):
    """An invoice, by its number or its id."""

    id: RowId | Name = Field(
        union_mode="left_to_right", description="The invoice's number or its id. Digits alone are taken as an id."
    )


class InvoiceQuery(ListQuery):
    """Which invoices to list."""

    peer: Name | None = Field(None, description="List only the invoices to and from this peer.")
    unsettled: bool = Field(False, description="List only the invoices on which something is owed or disputed.")


class PeerToInvoice(Input):
    """The peer to invoice now."""

    peer: Name = Field(description="The peer's provider id.")


class NewPayment(OneInvoice):
    """Our payment of a received invoice."""

    reference: Name = Field(description="The text that the peer will find on its bank statement.")
    amount: TypedAmount | None = Field(
        None, description="The amount, if you paid only a part. By default, all that is owed."
    )
    anyway: bool = Field(False, description="Record it even if a part has been paid with this reference already.")


class InvoiceBills(OneInvoice):
    """Some of the bills on an invoice."""

    bill: list[ExternalId] = Field(
        [],
        max_length=MAX_BILLS_ON_INVOICE,
        description="The billid of one bill. By default, all the bills in dispute.",
    )


class CreditRequest(InvoiceBills):
    """The bills to credit on an invoice of ours."""

    all: bool = Field(False, description="Credit every bill on the invoice, also those that nobody disputes.")


class WriteOff(OneInvoice):
    """An invoice of ours that will not be paid."""

    reason: Name = Field(description="Why it will not be paid.")


@operation("invoice list", "GET /invoices", Role.VIEWER, example="--peer BETA --unsettled", columns=_COLUMNS)
async def list_invoices(ctx: Context, query: InvoiceQuery) -> list[InvoiceView]:
    """List the invoices and credit notes to and from peers, newest first."""
    keyset = KeysetQuery.newest_first(query, "i.id").search("i.invoiceid", "p.provider_id", "i.state", "i.reason")
    keyset.where("p.id = {}", (await find_peer(ctx.db, query.peer)).id if query.peer else None)
    keyset.only("i.owed <> 0 or i.state in ('open', 'disputed')", query.unsettled)
    rows = await views.invoice_rows(ctx.db, keyset.sql, *keyset.values)
    return keyset.page([InvoiceView(**row) for row in rows], lambda invoice: invoice.id)


@operation("invoice show", "GET /invoices/{id}", Role.VIEWER, example="ALPHA-000003")
async def show_invoice(ctx: Context, one: OneInvoice) -> InvoiceDetail | DriverInvoiceDetail:
    """Show an invoice with its totals, bills, disputes and payments."""
    if to_driver := await driver_invoice_named(ctx.db, one.id):
        return await driver_invoice_detail(ctx.db, to_driver)
    return await views.invoice_detail(ctx.db, one.id)


@operation("invoice issue", "POST /invoices", Role.FINANCE, arguments=["peer"], example="BETA", columns=_COLUMNS)
async def issue_now(ctx: Context, given: PeerToInvoice) -> list[InvoiceView]:
    """Invoice a peer now for all the bills that wait for its daily or monthly invoice."""
    issued = await issue_due(await accounting_for(ctx), (await find_peer(ctx.db, given.peer)).id)
    return [InvoiceView(**row) for row in await views.invoice_rows(ctx.db, "i.id = any($1) order by i.id", issued)]


@operation("invoice pay", "POST /invoices/{id}/pay", Role.FINANCE, example='3 --reference "transfer 2041"')
async def pay_invoice(ctx: Context, payment: NewPayment) -> InvoiceView:
    """Record that we have paid a peer's invoice, or received a refund that was due, and tell the peer.

    This moves no money. Bills in dispute are left out. On our invoice to an OCPI peer, it records that peer's payment.
    """
    tx = await accounting_for(ctx)
    invoice = await find_invoice(ctx.db, payment.id)
    if payment.amount and not payment.anyway:
        await require_new_reference(tx, payment.reference, payment.amount, "invoice_id", invoice["id"])
    if not payment.anyway:
        await require_not_imported(tx, payment.amount or invoice["owed"], "invoice_id", invoice["id"], ctx.now)
    await pay(tx, invoice, payment.amount, payment.reference)
    return InvoiceView(**await find_invoice(ctx.db, invoice["id"]))


@operation("invoice accept", "POST /invoices/{id}/accept", Role.FINANCE, example="3")
async def accept_invoice(ctx: Context, given: InvoiceBills) -> InvoiceView:
    """Accept the bills on a peer's invoice that are held for review, and bill our drivers for them.

    They are accepted as they are, whatever their authorization or price.
    """
    tx, invoice = await _lock_invoice(ctx, given.id, "received")
    held = await ctx.db.fetch("select * from disputed_bills where invoice_id = $1", invoice["id"])
    offered = [row["billid"] for row in held if given.bill or not row["rejected"]]
    reviewed = _choose_bills(given, offered, "bill-not-disputed", "no-bill-disputed")
    (row,) = await ctx.db.fetch("select * from invoices where id = $1", invoice["id"])
    bills = {each["billid"]: Bill.model_validate(each["document"]) for each in held if each["document"]}
    upheld = {each["billid"]: Message.of(each["reason"]) for each in held if each["billid"] not in reviewed}
    resale = await resale_terms(ctx.db, invoice["peer_id"])
    if any(resale.lacks_vat_for(bills[billid]) for billid in reviewed & bills.keys() if not bills[billid].credits):
        raise Conflict("accept-needs-resale-vat")
    if row["running_key"]:
        still = await judge_again(tx, invoice["id"], reviewed)
    else:
        decision = await receive_invoice(tx, invoice["peer_id"], PeerInvoice(**row), bills, reviewed, upheld)
        still = set(decision.billids or ())
    if reviewed <= still or (given.bill and reviewed & still and not row["running_key"]):
        raise Conflict("only-peer-can-mend", invoice=given.id)
    return InvoiceView(**await find_invoice(ctx.db, invoice["id"]))


@operation("invoice reject", "POST /invoices/{id}/reject", Role.FINANCE, example="3")
async def reject_bills(ctx: Context, given: InvoiceBills) -> InvoiceView:
    """Reject an OCPI peer's held bills, so that nobody pays for them. OCPI cannot tell the peer, so you must."""
    tx, invoice = await _lock_invoice(ctx, given.id, "received")
    if not invoice["running"]:
        raise Conflict("only-peer-can-mend", invoice=given.id)
    held = await ctx.db.fetch("select billid from disputed_bills where invoice_id = $1 and not rejected", invoice["id"])
    chosen = _choose_bills(given, [row["billid"] for row in held], "bill-not-disputed", "no-bill-disputed")
    await reject_held(tx, invoice["id"], chosen)
    return InvoiceView(**await find_invoice(ctx.db, invoice["id"]))


@operation("invoice credit", "POST /invoices/{id}/credit", Role.FINANCE, example="3")
async def credit_invoice(ctx: Context, given: CreditRequest) -> CreditedInvoice:
    """Send a credit note for the disputed bills on an invoice of ours.

    Their charging sessions become void. To bill one differently instead, see `csms session correct`.
    """
    tx, invoice = await _lock_invoice(ctx, given.id, "sent")
    rows = await ctx.db.fetch(
        f"""select b.id, b.billid, b.session_id, d.billid is not null as disputed
            from invoice_bills i join bills b on b.id = i.bill_id
            left join disputed_bills d on (d.invoice_id, d.billid) = (i.invoice_id, b.billid)
            where i.invoice_id = $1 and b.credits_id is null and not {CREDITED_SQL}""",
        invoice["id"],
    )
    if given.bill and given.all:
        raise Invalid("all-excludes-bill", field="all")
    if rows and not (given.bill or given.all or (rows := [row for row in rows if row["disputed"]])):
        raise Conflict("credit-needs-bills", invoice=given.id)
    chosen = _choose_bills(given, [row["billid"] for row in rows], "bill-not-creditable", "no-bill-creditable")
    await record_review(tx, [row["session_id"] for row in rows if row["billid"] in chosen], "void", None)
    notes = await ctx.db.fetchval(
        """select array(select distinct note.invoiceid from bills c join invoice_bills its on its.bill_id = c.id
                        join invoices note on note.id = its.invoice_id where c.credits_id = any($1) order by 1)""",
        [row["id"] for row in rows if row["billid"] in chosen],
    )
    return CreditedInvoice(**await find_invoice(ctx.db, invoice["id"]), new_credit_notes=notes)


@operation("invoice resend", "POST /invoices/{id}/resend", Role.FINANCE, example="3")
async def resend_invoice(ctx: Context, one: OneInvoice) -> InvoiceView:
    """Send a disputed invoice to the peer again, so that it checks it again. This also happens once a day."""
    tx, invoice = await _lock_invoice(ctx, one.id, "sent")
    if invoice["state"] != "disputed":
        raise Conflict("invoice-not-disputed", invoice=one.id, state=invoice["state"])
    await resend(tx, invoice["id"])
    return InvoiceView(**invoice)


@operation("invoice write-off", "POST /invoices/{id}/write-off", Role.FINANCE, example="3 --reason insolvent")
async def write_off(ctx: Context, given: WriteOff) -> InvoiceView | DriverInvoice:
    """Write off what is still owed on an invoice of ours. The payer is not told, and a later payment undoes it."""
    tx = await accounting_for(ctx)
    if to_driver := await driver_invoice_named(ctx.db, given.id):
        await _book_loss(tx, given, to_driver, Payer(driver_id=to_driver.driver_id))
        ctx.publish_after_commit(ACCESS_CHANGED, None)
        return (await driver_invoices(ctx.db, "i.id = $1", to_driver.id))[0]
    tx, invoice = await _lock_invoice(ctx, given.id, "sent")
    await _book_loss(tx, given, InvoiceView(**invoice), Payer(peer_id=invoice["peer_id"]))
    await update_state(tx, invoice["id"])
    return InvoiceView(**await find_invoice(ctx.db, invoice["id"]))


async def _book_loss(
    tx: AccountingTransaction, given: WriteOff, invoice: InvoiceView | DriverInvoice, payer: Payer
) -> None:
    if invoice.owed <= 0:
        raise Conflict("nothing-to-write-off", invoice=given.id)
    loss = Payment("received", invoice.owed, invoice.currency, tx.now, given.reason, write_off=True)
    await book_payment(tx, loss, payer, invoice.id)


async def _lock_invoice(ctx: Context, name: int | str, direction: Direction) -> tuple[AccountingTransaction, Row]:
    """Lock the accounts, and find an invoice that must have this direction."""
    tx, invoice = await accounting_for(ctx), await find_invoice(ctx.db, name)
    if invoice["direction"] != direction:
        raise Conflict("needs-sent-invoice" if direction == "sent" else "needs-received-invoice", invoice=name)
    return tx, invoice


def _choose_bills(given: InvoiceBills, billids: list[str], if_unknown: str, if_none: str) -> set[str]:
    """Return the bills that were named, or else all of `billids`. The last two arguments are the codes to fail with."""
    for billid in set(given.bill) - set(billids):
        raise NotFound(if_unknown, invoice=given.id, billid=billid, field="bill")
    if not billids:
        raise Conflict(if_none, invoice=given.id)
    return set(given.bill or billids)
