"""What we ask of peers: a guest's authorization at once, and whatever concerns money through the outbox."""

import uuid

import aiohttp

from csms import logs
from csms.access.authorizations import Leave
from csms.access.authorizer import HomeAnswer
from csms.access.decision import Status
from csms.accounts.peers import Peer, peer_with_id
from csms.billing.invoices import record_verdict
from csms.billing.payments import record_objection
from csms.errors import Unavailable
from csms.events.log import Event, Follower, Kind
from csms.fleet.lookup import site_and_free
from csms.operations.context import Services
from csms.store.database import Connection
from csms.store.outbox import Courier, Letter, Outbox, Receipt, post
from csms.tariffs.versions import tariff_at_site
from ispcp import AuthorizeRequest, Bill, BillRequest, Client, PaymentNotice, PaymentRequest, PeerError, Sender

_BILLS_AT_A_TIME = 50  # with their tariffs, these fit the 1 MiB of a reply


class Peers:
    def __init__(self, services: Services, http: aiohttp.ClientSession) -> None:
        self._services, self._http = services, http
        self._us = Sender(srv=services.addresses.ispcp_url, name=services.provider_id)
        self.couriers: dict[str, Courier] = {
            PaymentRequest.name: self._deliver_invoice,
            PaymentNotice.name: self._deliver_payment,
        }

    async def ask(self, peer: Peer, userid: str, charger_id: int) -> HomeAnswer | None:
        pool = self._services.pool
        site_id, _ = await site_and_free(pool, charger_id)
        tariff = await tariff_at_site(pool, site_id, self._services.clock.now())
        request = (
            AuthorizeRequest(userid=userid, tariff=tariff.as_json()) if tariff else AuthorizeRequest(userid=userid)
        )
        try:
            reply = await self._client(peer).authorize(request)
            if reply.status != "accepted":
                return HomeAnswer(Status.UNKNOWN if reply.status == "unavailable" else Status(reply.status))
            if reply.authid is None or reply.expires is None:
                raise PeerError("it accepted without an authid and its expiry")
        except PeerError as error:
            logs.warning("a guest's home gave no answer", peer=peer.provider_id, cause=error)
            return None
        return HomeAnswer(Status.ACCEPTED, Leave(reply.authid, reply.expires), reply.priority)

    async def fetch_bills(self, peer: Peer, billids: list[str]) -> dict[str, Bill]:
        bills: dict[str, Bill] = {}
        for first in range(0, len(billids), _BILLS_AT_A_TIME):
            reply = await self._client(peer).bills(BillRequest(billids=billids[first : first + _BILLS_AT_A_TIME]))
            bills |= {bill.billid: bill for bill in reply.bills}
        return bills

    async def _deliver_invoice(self, letter: Letter) -> Receipt:
        client = await self._addressee(letter)
        try:
            verdict = await client.request_payment(PaymentRequest.model_validate(letter.body["request"]))
        except PeerError as error:
            raise Unavailable(str(error)) from None
        return lambda db: record_verdict(db, letter.body["invoice_id"], verdict, self._services.clock.now())

    async def _deliver_payment(self, letter: Letter) -> Receipt:
        client = await self._addressee(letter)
        try:
            verdict = await client.report_payment(PaymentNotice.model_validate(letter.body["request"]))
        except PeerError as error:
            raise Unavailable(str(error)) from None

        async def receipt(db: Connection) -> None:
            if verdict.status == "disputed":
                await record_objection(db, letter.body["invoice_id"], verdict.reason, self._services.clock.now())

        return receipt

    async def _addressee(self, letter: Letter) -> Client:
        return self._client(await peer_with_id(self._services.pool, letter.body["peer_id"]))

    def _client(self, peer: Peer) -> Client:
        return Client(self._http, url=peer.url, key=peer.send_key, sender=self._us)


def settler(services: Services, outbox: Outbox) -> Follower:
    """Puts each invoice that we issue, and each payment that we make, into the outbox. Its `reqid` is fixed there."""

    async def send(db: Connection, peer_id: int, event: Event, request: PaymentRequest | PaymentNotice) -> None:
        body = {"peer_id": peer_id, "invoice_id": event.details["invoice_id"], "request": request.wire()}
        await post(db, Letter(f"peer {peer_id}", request.name, body), services.clock.now())

    async def invoice_issued(db: Connection, event: Event) -> None:
        (row,) = await db.fetch(
            "select peer_id, invoiceid, billids, amount, currency from invoices where id = $1",
            event.details["invoice_id"],
        )
        await send(db, row["peer_id"], event, PaymentRequest(**row, reqid=uuid.uuid4()))

    async def payment_made(db: Connection, event: Event) -> None:
        (row,) = await db.fetch(
            """select p.peer_id, i.invoiceid, p.paymentid, p.amount, p.currency, p.paid_at, p.reference
               from payments p join invoices i on i.id = p.invoice_id where p.id = $1""",
            event.details["payment_id"],
        )
        await send(db, row["peer_id"], event, PaymentNotice(**row, reqid=uuid.uuid4()))

    handlers = {Kind.INVOICE_ISSUED: invoice_issued, Kind.PAYMENT_MADE: payment_made}
    return Follower(services, "roaming", handlers, then=outbox.routine.wake)
