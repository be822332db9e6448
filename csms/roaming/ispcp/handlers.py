"""Answering peers. Every id is looked up within the peer that asks, and each reply commits with its effect."""

import asyncio
import contextlib
import uuid
from collections import defaultdict
from collections.abc import AsyncIterator
from typing import TypeVar

import ispcp
from csms.accounts.peer_keys import peer_with_key
from csms.accounts.peers import Peer
from csms.authorization.authorizer import Authorizer
from csms.authorization.decision import TokenStatus
from csms.authorization.guests import HomeAnswer
from csms.billing.bills import bills_after, bills_named
from csms.billing.invoices.received import earlier_decision, receive_invoice
from csms.billing.model import Bill, PeerInvoice, PeerPayment
from csms.billing.payments.peers import receive_payment
from csms.billing.transaction import AccountingTransaction, begin_accounting
from csms.common.rate_limit import TokenBucket
from csms.db.pool import Db, transaction
from csms.events.log import EVENTS_APPENDED
from csms.roaming.emsp_authorization import answer_as_authority, authorize_own_driver, is_foreign, unknown_id_limits
from csms.roaming.guest_commands import act_for_guest
from csms.roaming.ispcp.client import IspcpClient, convert
from csms.roaming.ispcp.credentials import answer_link
from csms.roaming.protocol import PeerUnavailable, RoamingCommand
from csms.services import Services
from ispcp import AuthorizeReply, AuthorizeRequest, Call, Problem, Verdict
from ispcp.messages import Message, Request

Reply = TypeVar("Reply", bound=Message)

BILLS_AT_A_TIME = 50  # with their tariffs, these fit the 1 MiB of a reply


class IspcpHandlers:
    """Our `ispcp.Provider`."""

    def __init__(self, services: Services, client: IspcpClient, authorizer: Authorizer) -> None:
        self._services, self._pool, self._clock = services, services.pool, services.clock
        self._client, self._authorizer = client, authorizer
        self._unknown_ids = unknown_id_limits()
        # A priority authority is asked about everybody, and knows few of them.
        self._unknown_vehicles: dict[int, TokenBucket] = defaultdict(lambda: TokenBucket(per_second=50, burst=2000))
        self._accounting_queue = asyncio.Lock()

    async def identify(self, key: str) -> Peer | None:
        """Return the ISPCP peer that sends this key."""
        peer = await peer_with_key(self._pool, self._services.hasher, key, self._clock.now())
        return peer if peer and peer.protocol == "ispcp" else None

    async def recall(self, peer: Peer, reqid: uuid.UUID) -> ispcp.Answered | None:
        """Return our first reply to a request that is repeated."""
        query = "select digest, reply from peer_replies where peer_id = $1 and reqid = $2"
        row = await self._pool.fetchrow(query, peer.id, reqid)
        return ispcp.Answered(**row) if row else None

    async def authorize(self, call: Call[Peer, AuthorizeRequest]) -> AuthorizeReply:
        """Answer `authorize-req`: a command for a charger, a question about a level, or one about our driver."""
        peer, request = _joined(call), call.request
        foreign = request.scope == "priority" and is_foreign(request.userid, self._services.provider_id)
        bucket = (self._unknown_vehicles if foreign else self._unknown_ids)[peer.id]
        if bucket.seconds_until_free(self._clock.monotonic()):
            raise Problem(429, "too many unknown ids; try again in a moment")
        if request.cpid:
            reply = await self._store_reply(self._pool, call, await self._act(peer, request))
        elif request.scope == "priority":
            answer = await answer_as_authority(self._services, peer, request.userid)
            reply = await self._store_reply(self._pool, call, _as_reply(answer))
        else:
            decision = await self._authorizer.decide_for_host(request.userid)
            async with transaction(self._pool) as db:
                answer = await authorize_own_driver(db, peer, decision, self._clock.now(), request.tariff)
                reply = await self._store_reply(db, call, _as_reply(answer))
        if reply.status == "unknown":
            bucket.spend(self._clock.monotonic())
        return reply

    async def bills(self, call: Call[Peer, ispcp.BillRequest]) -> ispcp.BillReply:
        """Answer `bill-req` with the bills that it names, or with the next page."""
        peer, request, cursor = _joined(call), call.request, None
        if request.billids is not None:
            bills = await bills_named(self._pool, peer.id, request.billids)
        else:
            limit = min(request.limit, BILLS_AT_A_TIME)
            bills = await bills_after(self._pool, peer.id, request.after, limit + 1)
            bills, cursor = bills[:limit], bills[limit - 1].billid if bills[limit:] else None
        reply = ispcp.BillReply(bills=[convert(bill, ispcp.Bill) for bill in bills], next=cursor)
        return await self._store_reply(self._pool, call, reply)

    async def payment_requested(self, call: Call[Peer, ispcp.PaymentRequest]) -> Verdict:
        """Answer `payment-req`, an invoice, after fetching its bills and those that their credits name."""
        peer, invoice = _joined(call), convert(call.request, PeerInvoice)
        if decision := await earlier_decision(self._pool, peer.id, invoice):
            return await self._store_reply(self._pool, call, convert(decision, Verdict))
        bills = await self._fetch_bills(peer, invoice.billids)
        credited = {bill.credits for bill in bills.values() if bill.credits}
        bills |= await self._fetch_bills(peer, sorted(credited - bills.keys()))
        async with self._accounting() as tx:
            decision = await receive_invoice(tx, peer.id, invoice, bills)
            return await self._store_reply(tx.db, call, convert(decision, Verdict))

    async def payment_reported(self, call: Call[Peer, ispcp.PaymentNotice]) -> Verdict:
        """Answer `payment-res`, the report of a payment."""
        async with self._accounting() as tx:
            decision = await receive_payment(tx, _joined(call).id, convert(call.request, PeerPayment))
            return await self._store_reply(tx.db, call, convert(decision, Verdict))

    async def link(self, call: Call[Peer, ispcp.LinkRequest]) -> ispcp.LinkReply:
        """Answer `link-req`, after calling the peer back if it asks for that."""
        peer, fault = call.peer if call.request.my_key else _joined(call), None
        if call.request.call_back and peer.state != "invited":
            try:
                await self._client.bills(peer, billids=[])
            except PeerUnavailable as error:
                fault = error
        async with transaction(self._pool) as db:
            return await self._store_reply(db, call, await answer_link(db, self._client, peer, call.request, fault))

    async def _act(self, home: Peer, request: AuthorizeRequest) -> AuthorizeReply:
        action = request.action or "quote"
        charger = None if request.cpid == ispcp.ANY_CHARGER and action == "stop" and request.authid else request.cpid
        command = RoamingCommand(action, request.userid, charger, request.connector, request.authid, request.priority)
        reply = await act_for_guest(self._services, self._authorizer, home, command)
        connectors = [{"number": number, "state": use} for number, use in (reply.connectors or {}).items()]
        optional = {"cause": reply.cause, "connectors": connectors, "progress": reply.progress}
        fields: dict[str, object] = {name: value for name, value in optional.items() if value}
        if action != "stop" and reply.status != "unknown" and home.state == "active":  # then no tariff is a null
            fields["tariff"] = reply.tariff
        return AuthorizeReply(status=reply.status, **fields)

    async def _fetch_bills(self, peer: Peer, billids: list[str]) -> dict[str, Bill]:
        bills: dict[str, Bill] = {}
        for first in range(0, len(billids), BILLS_AT_A_TIME):
            try:
                reply = await self._client.bills(peer, billids=(asked := billids[first : first + BILLS_AT_A_TIME]))
            except PeerUnavailable as error:
                raise Problem(503, f"the bills could not be fetched: {error}") from None
            bills |= {bill.billid: convert(bill, Bill) for bill in reply.bills if bill.billid in asked}
        return bills

    @contextlib.asynccontextmanager
    async def _accounting(self) -> AsyncIterator[AccountingTransaction]:
        """Lock the accounts, one request at a time: while a month closes, waiting must not use up the connections."""
        async with self._accounting_queue, transaction(self._pool) as db:
            yield await begin_accounting(db, self._clock.now())
        self._services.bus.publish(EVENTS_APPENDED, None)

    async def _store_reply(self, db: Db, call: Call[Peer, Request], reply: Reply) -> Reply:
        kept = await db.fetchval(
            """insert into peer_replies (peer_id, reqid, digest, reply, at) values ($1, $2, $3, $4, $5)
               on conflict do nothing returning true""",
            call.peer.id,
            call.request.reqid,
            *call.answered(reply),
            self._clock.now(),
        )
        if not kept:  # raising also undoes this request's effect
            raise Problem(409, "this reqid was used for a different request")
        return reply


def _as_reply(answer: HomeAnswer) -> AuthorizeReply:
    fields: dict[str, object] = {"priority": answer.priority} if answer.status is TokenStatus.ACCEPTED else {}
    fields |= {"authid": answer.grant.authid, "expires": answer.grant.expires_at} if answer.grant else {}
    return AuthorizeReply(status=answer.status.value, **fields)


def _joined(call: Call[Peer, Request]) -> Peer:
    """Return the peer that calls, unless it has only an invitation."""
    if call.peer.state == "invited":
        raise Problem(401, "an invitation is good only for a link-req that gives two new keys")
    return call.peer
