"""Our invoices and payments on their way to peers, through the outbox."""

import uuid

from csms.accounts.peers import peer_with_id
from csms.billing.invoices.decisions import record_peer_decision
from csms.billing.payments.peers import record_objection
from csms.billing.transaction import begin_accounting
from csms.common.errors import Unavailable
from csms.db.outbox import Outbox, OutboxMessage, Receipt, Sender, post
from csms.db.pool import Connection, Db
from csms.events.log import Event, Follower, Kind
from csms.roaming.ispcp.client import IspcpClient
from csms.services import Services
from ispcp import PaymentNotice, PaymentRequest, PeerError


def settler(services: Services, outbox: Outbox) -> Follower:
    """Puts each invoice that we issue, and each payment that we make, into the outbox. Its `reqid` is fixed there."""

    async def send(db: Connection, peer_id: int, event: Event, request: PaymentRequest | PaymentNotice) -> None:
        body = {"peer_id": peer_id, "invoice_id": event.details["invoice_id"], "request": request.wire()}
        await post(db, OutboxMessage(f"peer {peer_id}", request.name, body), services.clock.now())

    async def invoice_issued(db: Connection, event: Event) -> None:
        (row,) = await db.fetch(
            "select peer_id, invoiceid, billids, amount, currency, issued_at, due_on from invoices where id = $1",
            event.details["invoice_id"],
        )
        await send(db, row["peer_id"], event, PaymentRequest(**row, reqid=uuid.uuid4()))

    async def payment_made(db: Connection, event: Event) -> None:
        # Also the last of several parts is partial, since it may overtake the others.
        (row,) = await db.fetch(
            """select p.peer_id, i.invoiceid, p.paymentid, p.amount, p.currency, p.paid_at, p.reference,
                      p.amount <> i.amount as partial
               from payments p join invoices i on i.id = p.invoice_id where p.id = $1""",
            event.details["payment_id"],
        )
        await send(db, row["peer_id"], event, PaymentNotice(**row, reqid=uuid.uuid4()))

    handlers = {
        Kind.INVOICE_ISSUED: invoice_issued,
        Kind.INVOICE_RESENT: invoice_issued,
        Kind.PAYMENT_MADE: payment_made,
    }
    return Follower(services, "roaming", handlers, then=outbox.routine.wake)


def senders(services: Services, peers: IspcpClient) -> dict[str, Sender]:
    async def deliver(letter: OutboxMessage) -> Receipt:
        client = peers.client(await peer_with_id(services.pool, letter.body["peer_id"]))
        invoice_id, is_invoice = letter.body["invoice_id"], letter.kind == PaymentRequest.name
        if is_invoice and (earlier := await _must_go_before(services.pool, invoice_id)):
            raise Unavailable(f"it corrects a charging session on {earlier}, which has not been answered yet")
        try:
            if is_invoice:
                verdict = await client.request_payment(PaymentRequest.model_validate(letter.body["request"]))
            else:
                verdict = await client.report_payment(PaymentNotice.model_validate(letter.body["request"]))
        except PeerError as error:
            raise Unavailable(str(error)) from None

        async def receipt(db: Connection) -> None:
            if is_invoice:
                await record_peer_decision(await begin_accounting(db, services.clock.now()), invoice_id, verdict)
            elif verdict.status == "disputed":
                await record_objection(await begin_accounting(db, services.clock.now()), invoice_id, verdict.reason)

        return receipt

    return dict.fromkeys((PaymentRequest.name, PaymentNotice.name), deliver)


async def _must_go_before(db: Db, invoice_id: int) -> str | None:
    """A new bill that overtook the credit for the old one would be disputed, as a second use of its `authid`."""
    number: str | None = await db.fetchval(
        """select i.invoiceid from invoice_bills own join bills b on b.id = own.bill_id
           join bills earlier on earlier.session_id = b.session_id and earlier.peer_id = b.peer_id and earlier.id < b.id
           join invoice_bills its on its.bill_id = earlier.id join invoices i on i.id = its.invoice_id
           where own.invoice_id = $1 and i.id <> $1 and not i.answered order by i.id limit 1""",
        invoice_id,
    )
    return number
