"""Records of payments between peers. No money moves here."""

import uuid
from datetime import datetime

from csms import logs
from csms.accounts import ledger
from csms.accounts.ledger import Account, Cause, Transfer
from csms.billing.bills import Direction
from csms.errors import Conflict, NotFound
from csms.events.log import Event, Kind, append
from csms.store.database import Connection, Db, Row
from ispcp import PaymentNotice, Verdict


async def pay(db: Db, invoice_id: int, reference: str, now: datetime) -> None:
    """Record that we have paid a received invoice in full."""
    invoice = await db.fetchrow("select * from invoices where id = $1 for update", invoice_id)
    if invoice is None:
        raise NotFound(f"there is no invoice {invoice_id}; see csms invoice list")
    if invoice["direction"] == "sent":
        raise Conflict(f"we sent the invoice {invoice_id}, so it is for the peer to report its payment")
    if invoice["state"] != "accepted":
        raise Conflict(f"the invoice {invoice_id} is {invoice['state']}, and only an accepted one can be paid")
    notice = PaymentNotice(
        invoiceid=invoice["invoiceid"],
        paymentid=str(uuid.uuid4()),
        amount=invoice["amount"],
        currency=invoice["currency"],
        paid_at=now,
        reference=reference,
    )
    await _book(db, "sent", invoice, notice, now, settles=True)


async def receive_payment(db: Connection, peer_id: int, notice: PaymentNotice, now: datetime) -> Verdict:
    invoice = await db.fetchrow(
        "select * from invoices where peer_id = $1 and direction = 'sent' and invoiceid = $2 for update",
        peer_id,
        notice.invoiceid,
    )
    if invoice is None:
        return _disputed("the invoice is unknown")
    known = await db.fetchrow(
        """select invoice_id, amount, currency from payments
           where peer_id = $1 and direction = 'received' and paymentid = $2""",
        peer_id,
        notice.paymentid,
    )
    if known:
        same = tuple(known) == (invoice["id"], notice.amount, notice.currency)
        return Verdict(status="accepted") if same else _disputed("this paymentid was used for a different payment")
    paid = await db.fetchval("select coalesce(sum(amount), 0) from payments where invoice_id = $1", invoice["id"])
    owed = invoice["amount"] - paid
    if notice.currency != invoice["currency"]:
        return _disputed(f"the invoice is in {invoice['currency']}")
    if not 0 < notice.amount <= owed or (notice.amount < owed and not notice.partial):
        return _disputed(f"{owed} {invoice['currency']} is owed")
    await _book(db, "received", invoice, notice, now, settles=notice.amount == owed)
    return Verdict(status="accepted")


async def record_objection(db: Connection, invoice_id: int, reason: str | None, now: datetime) -> None:
    """The host disputes a payment of ours. It stays in our books, and people must sort it out."""
    await db.execute("update invoices set reason = $2 where id = $1", invoice_id, f"our payment is disputed: {reason}")
    await append(db, Event(Kind.PAYMENT_DISPUTED, now, details={"invoice_id": invoice_id, "reason": reason}))
    logs.warning("payment disputed", invoice=invoice_id, reason=reason)


def _disputed(reason: str) -> Verdict:
    return Verdict(status="disputed", reason=reason)


async def _book(
    db: Db, direction: Direction, invoice: Row, notice: PaymentNotice, now: datetime, *, settles: bool
) -> None:
    payment_id = await db.fetchval(
        """insert into payments (direction, paymentid, peer_id, invoice_id, amount, currency, paid_at, reference)
           values ($1, $2, $3, $4, $5, $6, $7, $8) returning id""",
        direction,
        notice.paymentid,
        invoice["peer_id"],
        invoice["id"],
        notice.amount,
        notice.currency,
        notice.paid_at,
        notice.reference,
    )
    if direction == "sent":
        kind, transfer = Kind.PAYMENT_MADE, Transfer(Account.PEER_PAYABLE, Account.BANK, notice.amount)
    else:
        kind, transfer = Kind.PAYMENT_RECEIVED, Transfer(Account.BANK, Account.PEER_RECEIVABLE, notice.amount)
    await ledger.post(db, [transfer], notice.currency, Cause(invoice["peer_id"], payment_id=payment_id), now)
    if settles:
        await db.execute("update invoices set state = 'paid', reason = null where id = $1", invoice["id"])
    await append(db, Event(kind, now, details={"invoice_id": invoice["id"], "payment_id": payment_id}))
