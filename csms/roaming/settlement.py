"""Delivering our invoices and payments to peers, through the outbox."""

import uuid

from csms.accounts.peers import peer_with_id
from csms.billing.invoices.decisions import record_peer_decision
from csms.billing.model import PeerInvoice, PeerPayment
from csms.billing.payments.peers import record_objection
from csms.billing.transaction import begin_accounting
from csms.common.values import Document
from csms.db.outbox import NotNow, Outbox, OutboxMessage, Receipt, Sender, post
from csms.db.pool import Connection, Db
from csms.events.log import Event, EventFollower, EventType
from csms.roaming.registry import Protocols
from csms.services import Services

_INVOICE, _PAYMENT = "payment-req", "payment-res"  # the kinds of outbox message, as they are stored for every protocol


def settlement_follower(services: Services, outbox: Outbox) -> EventFollower:
    """Return the follower that puts each invoice that we issue, and each payment that we make, into the outbox."""

    async def queue(db: Connection, peer_id: int, event: Event, kind: str, document: Document) -> None:
        request = document.as_json() | {"reqid": str(uuid.uuid4())}  # fixed here, so that every attempt has the same
        body = {"peer_id": peer_id, "invoice_id": event.details["invoice_id"], "request": request}
        await post(db, OutboxMessage(f"peer {peer_id}", kind, body), services.clock.now())

    async def queue_invoice(db: Connection, event: Event) -> None:
        (row,) = await db.fetch("select * from invoices where id = $1", event.details["invoice_id"])
        await queue(db, row["peer_id"], event, _INVOICE, PeerInvoice(**row))

    async def queue_payment(db: Connection, event: Event) -> None:
        # Also the last of several parts is partial, since it may overtake the others.
        (row,) = await db.fetch(
            """select p.*, i.invoiceid, i.running_key, p.amount <> i.amount as partial
               from payments p join invoices i on i.id = p.invoice_id where p.id = $1""",
            event.details["payment_id"],
        )
        if not row["running_key"]:  # the peer knows nothing of an invoice that we made
            await queue(db, row["peer_id"], event, _PAYMENT, PeerPayment(**row))

    handlers = {
        EventType.INVOICE_ISSUED: queue_invoice,
        EventType.INVOICE_RESENT: queue_invoice,
        EventType.PAYMENT_MADE: queue_payment,
    }
    return EventFollower(services, "roaming", handlers, after_commit=outbox.task.wake)


def settlement_senders(services: Services, protocols: Protocols) -> dict[str, Sender]:
    """Return the outbox's senders, which deliver those messages in the peer's protocol and store its answer."""

    async def deliver(message: OutboxMessage) -> Receipt:
        peer = await peer_with_id(services.pool, message.body["peer_id"])
        invoice_id, request = message.body["invoice_id"], message.body["request"]
        protocol, request_id = protocols.of(peer), uuid.UUID(request["reqid"])
        if message.kind == _PAYMENT:
            decision = await protocol.send_payment(peer, PeerPayment(**request), request_id)
        elif earlier := await _must_go_before(services.pool, invoice_id):
            raise NotNow("invoice-waits-for-earlier", invoice=earlier)
        else:
            decision = await protocol.send_invoice(peer, PeerInvoice(**request), request_id)

        async def receipt(db: Connection) -> None:
            if message.kind == _INVOICE:
                await record_peer_decision(await begin_accounting(db, services.clock.now()), invoice_id, decision)
            elif decision.status == "disputed":
                await record_objection(await begin_accounting(db, services.clock.now()), invoice_id, decision.reason)

        return receipt

    own = {kind: sender for protocol in protocols for kind, sender in protocol.outbox_senders().items()}
    return own | {_INVOICE: deliver, _PAYMENT: deliver}


async def _must_go_before(db: Db, invoice_id: int) -> str | None:
    """Return the number of an unanswered invoice that this one must wait for.

    A new bill that overtook the credit for the old one would be disputed, as a second use of its `authid`.
    """
    number: str | None = await db.fetchval(
        """select i.invoiceid from invoice_bills own join bills b on b.id = own.bill_id
           join bills earlier on earlier.session_id = b.session_id and earlier.peer_id = b.peer_id and earlier.id < b.id
           join invoice_bills its on its.bill_id = earlier.id join invoices i on i.id = its.invoice_id
           where own.invoice_id = $1 and i.id <> $1 and not i.answered order by i.id limit 1""",
        invoice_id,
    )
    return number
