"""Payments between peers. Home reports each to the host, refunds too."""

from decimal import Decimal

from csms.billing.invoices.state import invoice_sums, update_state
from csms.billing.payments.entries import Payment, book_payment, valid_amount
from csms.billing.transaction import AccountingTransaction
from csms.common import logs
from csms.common.errors import Conflict, Invalid
from csms.db.pool import Row
from csms.events.log import Kind
from ispcp import PaymentNotice, Verdict


async def pay(tx: AccountingTransaction, invoice: Row, amount: Decimal | None, reference: str) -> None:
    """By default all that is owed, which is negative where a credit has come after our payment."""
    owed, currency = invoice["owed"], invoice["currency"]
    if invoice["direction"] == "sent":
        raise Conflict(f"we sent the invoice {invoice['id']}, so it is for the peer to report its payment")
    if invoice["credit_note"]:
        raise Conflict(f"{invoice['id']} is a credit note, and has been taken off the invoice that it corrects")
    if not owed:
        raise Conflict(f"the invoice {invoice['id']} is {invoice['state']}, and nothing on it can be paid")
    amount = owed if amount is None else valid_amount(amount, currency)
    if not 0 < amount / owed <= 1:
        raise Invalid(f"must be part of the {owed} {currency} that is owed", field="amount")
    await _book(tx, invoice, Payment("sent", amount, currency, tx.now, reference), Kind.PAYMENT_MADE)


async def receive_payment(tx: AccountingTransaction, peer_id: int, notice: PaymentNotice) -> Verdict:
    """One for a credit note counts towards the invoice that it corrects."""
    invoice = await tx.db.fetchrow(
        """select i.* from invoices named join invoices i on i.id = case when not named.credit_note then named.id else (
               select min(its.invoice_id) from invoice_bills own join bills c on c.id = own.bill_id
               join invoice_bills its on its.bill_id = c.credits_id where own.invoice_id = named.id) end
           where named.peer_id = $1 and named.direction = 'sent' and named.invoiceid = $2""",
        peer_id,
        notice.invoiceid,
    )
    if invoice is None:
        return _disputed("the invoice is unknown")
    known = await tx.db.fetchrow(
        """select invoice_id, amount, currency from payments
           where peer_id = $1 and direction = 'received' and paymentid = $2""",
        peer_id,
        notice.paymentid,
    )
    if known:
        same = tuple(known) == (invoice["id"], notice.amount, notice.currency)
        return Verdict(status="accepted") if same else _disputed("this paymentid was used for a different payment")
    if notice.currency != invoice["currency"]:
        return _disputed(f"the invoice is in {invoice['currency']}")
    # Up to the invoice's own amount, because a payment may have crossed a credit note or a write-off on its way.
    found = await invoice_sums(tx.db, invoice["id"])
    owed = found.owed + found.written_off
    within = found.credited - found.refunded <= notice.amount <= invoice["amount"] - found.paid
    if not notice.amount or not within or (0 < notice.amount < owed and not notice.partial):
        return _disputed(f"{owed} {invoice['currency']} is owed")
    payment = Payment("received", notice.amount, notice.currency, notice.paid_at, notice.reference, notice.paymentid)
    await _book(tx, invoice, payment, Kind.PAYMENT_RECEIVED)
    return Verdict(status="accepted")


async def record_objection(tx: AccountingTransaction, invoice_id: int, reason: str | None) -> None:
    """The host disputes a payment of ours. It stays in our books, and people must sort it out."""
    await tx.db.execute(
        "update invoices set payment_objection = $2 where id = $1", invoice_id, f"our payment is disputed: {reason}"
    )
    await tx.emit(Kind.PAYMENT_DISPUTED, invoice_id=invoice_id, reason=reason)
    logs.warning("payment disputed", invoice=invoice_id, reason=reason)


def _disputed(reason: str) -> Verdict:
    return Verdict(status="disputed", reason=reason)


async def _book(tx: AccountingTransaction, invoice: Row, payment: Payment, kind: Kind) -> None:
    payment_id = await book_payment(tx, payment, peer_id=invoice["peer_id"], invoice_id=invoice["id"])
    await update_state(tx, invoice["id"])
    await tx.emit(kind, invoice_id=invoice["id"], payment_id=payment_id)
