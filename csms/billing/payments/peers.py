"""Payments between peers. The one who owes reports each payment to the other, and refunds too."""

from decimal import Decimal

from csms.accounts.ledger import Payer
from csms.billing.bank.later_payments import imported_part, taken_back
from csms.billing.invoices.state import invoice_sums, update_state
from csms.billing.invoices.views import is_sent_by_hand
from csms.billing.model import ACCEPTED, Direction, InvoiceDecision, PeerPayment
from csms.billing.payments.entries import Payment, book_payment, valid_amount
from csms.billing.transaction import AccountingTransaction
from csms.common import logs
from csms.common.errors import Conflict, Invalid
from csms.common.messages import Message
from csms.db.pool import Row
from csms.events.log import EventType


async def pay(tx: AccountingTransaction, invoice: Row, amount: Decimal | None, reference: str) -> None:
    """Book our payment of a received invoice, and have it reported. Or book that of a peer which reports none.

    By default it is all that is owed, which is negative where a credit has come after our payment.
    """
    owed, currency = invoice["owed"], invoice["currency"]
    if invoice["direction"] == "sent" and not is_sent_by_hand(invoice):
        raise Conflict("cannot-pay-sent-invoice", invoice=invoice["id"])
    if invoice["credit_note"]:
        raise Conflict("cannot-pay-credit-note", invoice=invoice["id"])
    if not owed:
        raise Conflict("nothing-to-pay", invoice=invoice["id"], state=invoice["state"])
    amount = owed if amount is None else valid_amount(amount, currency)
    if not 0 < amount / owed <= 1:
        raise Invalid("amount-not-part-of-owed", owed=owed, currency=currency, field="amount")
    direction: Direction = "received" if invoice["direction"] == "sent" else "sent"
    payment = Payment(direction, amount, currency, tx.now, reference)
    await book_peer_payment(tx, invoice["peer_id"], invoice["id"], payment)


async def receive_payment(tx: AccountingTransaction, peer_id: int, notice: PeerPayment) -> InvoiceDecision:
    """Book a payment that a peer reports, if it fits our invoice, and return our answer.

    A payment for a credit note counts towards the invoice that the note corrects.
    """
    invoice = await tx.db.fetchrow(
        """select i.* from invoices named join invoices i on i.id = case when not named.credit_note then named.id else (
               select min(its.invoice_id) from invoice_bills own join bills c on c.id = own.bill_id
               join invoice_bills its on its.bill_id = c.credits_id where own.invoice_id = named.id) end
           where named.peer_id = $1 and named.direction = 'sent' and named.invoiceid = $2""",
        peer_id,
        notice.invoiceid,
    )
    if invoice is None:
        return _disputed(Message("payment-for-unknown-invoice"))
    known = await tx.db.fetchrow(
        """select invoice_id, amount, currency, 1 from late_payment_reports where peer_id = $1 and paymentid = $2
           union select invoice_id, amount, currency, 2 from payments
           where peer_id = $1 and direction = 'received' and paymentid = $2 order by 4""",
        peer_id,
        notice.paymentid,
    )
    if known:
        same = tuple(known)[:3] == (invoice["id"], notice.amount, notice.currency)
        return ACCEPTED if same else _disputed(Message("paymentid-reused"))
    if notice.currency != invoice["currency"]:
        return _disputed(Message("payment-in-other-currency", currency=invoice["currency"]))
    # What a bank statement has booked of it does not count as paid before, nor does what was taken back.
    imported = await imported_part(tx.db, invoice["id"], notice.amount)
    undone = await taken_back(tx.db, invoice["id"])
    # Up to the invoice's own amount, because a payment may have crossed a credit note or a write-off on its way.
    sums = await invoice_sums(tx.db, invoice["id"])
    owed = sums.owed + sums.written_off + imported
    rest = notice.amount - imported
    within = sums.credited - sums.refunded - undone <= rest <= invoice["amount"] - sums.paid + undone
    if not notice.amount or (rest and (not within or (0 < notice.amount < owed and not notice.partial))):
        return _disputed(Message("payment-differs-from-owed", owed=owed, currency=invoice["currency"]))
    if imported:
        report = notice.paymentid, invoice["id"], notice.amount, notice.currency, notice.paid_at, notice.reference
        insert = "insert into late_payment_reports values ($1, $2, $3, $4, $5, $6, $7, $8)"
        await tx.db.execute(insert, peer_id, *report, imported)
    if rest:
        payment = Payment("received", rest, notice.currency, notice.paid_at, notice.reference, notice.paymentid)
        await book_peer_payment(tx, peer_id, invoice["id"], payment)
    return ACCEPTED


async def record_objection(tx: AccountingTransaction, invoice_id: int, reason: Message | None) -> None:
    """Store that a peer disputes a payment of ours. The payment stays booked, and people must sort it out."""
    objection = str(Message("our-payment-disputed", reason=reason))
    await tx.db.execute("update invoices set payment_objection = $2 where id = $1", invoice_id, objection)
    await tx.emit(EventType.PAYMENT_DISPUTED, invoice_id=invoice_id, reason=reason and str(reason))
    logs.warning("payment disputed", invoice=invoice_id, reason=reason)


def _disputed(reason: Message) -> InvoiceDecision:
    return InvoiceDecision(status="disputed", reason=reason)


async def book_peer_payment(tx: AccountingTransaction, peer_id: int, invoice_id: int, payment: Payment) -> int:
    """Book a payment on an invoice to or from a peer, and return its id. One of ours is reported to the peer."""
    payment_id = await book_payment(tx, payment, Payer(peer_id=peer_id), invoice_id)
    await update_state(tx, invoice_id)
    kind = EventType.PAYMENT_MADE if payment.direction == "sent" else EventType.PAYMENT_RECEIVED
    await tx.emit(kind, invoice_id=invoice_id, payment_id=payment_id)
    return payment_id
