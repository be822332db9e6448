"""Answering peers. Every id is looked up within the peer that asks, and each reply commits with its effect."""

import asyncio
import contextlib
import uuid
from collections import defaultdict
from collections.abc import AsyncIterator
from datetime import timedelta
from typing import TypeVar

from csms.accounts.peer_keys import peer_with_key
from csms.accounts.peers import Peer
from csms.authorization.authorizer import Authorizer
from csms.billing.bills import bills_after, bills_named
from csms.billing.invoices.received import receive_invoice, standing_verdict
from csms.billing.payments.peers import receive_payment
from csms.billing.transaction import AccountingTransaction, begin_accounting
from csms.common.rate_limit import TokenBucket
from csms.common.tasks import PeriodicTask
from csms.db.pool import Db, transaction
from csms.events.log import EVENTS_APPENDED
from csms.roaming.emsp_authorization import is_foreign, level_of, vouch
from csms.roaming.guest_commands import act_on_charger
from csms.roaming.ispcp.client import IspcpClient
from csms.roaming.ispcp.credentials import answer_link, call_back
from csms.services import Services
from ispcp import (
    Answered,
    AuthorizeReply,
    AuthorizeRequest,
    BillReply,
    BillRequest,
    Call,
    LinkReply,
    LinkRequest,
    PaymentNotice,
    PaymentRequest,
    PeerError,
    Problem,
    Verdict,
)
from ispcp.messages import Message, Request

Reply = TypeVar("Reply", bound=Message)

_PAGE = 50
_REPLIES_KEPT = timedelta(days=30)


class IspcpHandlers:
    """Our `ispcp.Provider`."""

    def __init__(self, services: Services, peers: IspcpClient, authorizer: Authorizer) -> None:
        self._services, self._pool, self._clock = services, services.pool, services.clock
        self._peers, self._authorizer = peers, authorizer
        # So that a peer cannot try card numbers until one fits.
        self._unknown_ids: dict[int, TokenBucket] = defaultdict(lambda: TokenBucket(per_second=2, burst=200))
        # A priority authority is asked about everybody, and knows few of them.
        self._unknown_vehicles: dict[int, TokenBucket] = defaultdict(lambda: TokenBucket(per_second=50, burst=2000))
        self._next_for_books = asyncio.Lock()
        self.routine = PeriodicTask("forgetting replies", self._forget, services.clock, every_seconds=3600)

    async def identify(self, key: str) -> Peer | None:
        return await peer_with_key(self._pool, self._services.hasher, key, self._clock.now())

    async def recall(self, peer: Peer, reqid: uuid.UUID) -> Answered | None:
        row = await self._pool.fetchrow(
            "select digest, reply from peer_replies where peer_id = $1 and reqid = $2", peer.id, reqid
        )
        return Answered(*row) if row else None

    async def authorize(self, call: Call[Peer, AuthorizeRequest]) -> AuthorizeReply:
        peer, request = _joined(call), call.request
        foreign = request.scope == "priority" and is_foreign(request.userid, self._services.provider_id)
        allowance = (self._unknown_vehicles if foreign else self._unknown_ids)[peer.id]
        if allowance.seconds_until_free(self._clock.tick()):
            raise Problem(429, "too many unknown ids; try again in a moment")
        if request.cpid:
            reply = await act_on_charger(self._services, self._authorizer, peer, request)
            await self._keep(self._pool, call, reply)
        elif request.scope == "priority":
            reply = await self._keep(self._pool, call, await level_of(self._services, peer, request.userid))
        else:
            async with transaction(self._pool) as db:
                reply = await vouch(db, peer, request.userid, self._clock.now(), request.tariff)
                await self._keep(db, call, reply)
        if reply.status == "unknown":
            allowance.spend(self._clock.tick())
        return reply

    async def bills(self, call: Call[Peer, BillRequest]) -> BillReply:
        peer, request = _joined(call), call.request
        if request.billids is not None:
            reply = BillReply(bills=await bills_named(self._pool, peer.id, request.billids), next=None)
        else:
            limit = min(request.limit, _PAGE)
            bills = await bills_after(self._pool, peer.id, request.after, limit + 1)
            reply = BillReply(bills=bills[:limit], next=bills[limit - 1].billid if bills[limit:] else None)
        return await self._keep(self._pool, call, reply)

    async def payment_requested(self, call: Call[Peer, PaymentRequest]) -> Verdict:
        if verdict := await standing_verdict(self._pool, _joined(call).id, call.request):
            return await self._keep(self._pool, call, verdict)
        try:
            bills = await self._peers.fetch_bills(call.peer, call.request.billids)
        except PeerError as error:
            raise Problem(503, f"the bills could not be fetched: {error}") from None
        async with self._books() as tx:
            return await self._keep(tx.db, call, await receive_invoice(tx, call.peer.id, call.request, bills))

    async def payment_reported(self, call: Call[Peer, PaymentNotice]) -> Verdict:
        async with self._books() as tx:
            return await self._keep(tx.db, call, await receive_payment(tx, _joined(call).id, call.request))

    async def link(self, call: Call[Peer, LinkRequest]) -> LinkReply:
        peer = call.peer if call.request.my_key else _joined(call)
        fault = await call_back(self._peers, peer) if call.request.call_back and peer.state != "invited" else None
        async with transaction(self._pool) as db:
            reply = await answer_link(db, self._services, peer, call.request, fault)
            return await self._keep(db, call, reply)

    @contextlib.asynccontextmanager
    async def _books(self) -> AsyncIterator[AccountingTransaction]:
        """While a month closes, those who wait for the books must not take the connections that chargers need."""
        async with self._next_for_books, transaction(self._pool) as db:
            yield await begin_accounting(db, self._clock.now())
        self._services.bus.publish(EVENTS_APPENDED, None)

    async def _forget(self) -> None:
        await self._pool.execute("delete from peer_replies where at < $1", self._clock.now() - _REPLIES_KEPT)

    async def _keep(self, db: Db, call: Call[Peer, Request], reply: Reply) -> Reply:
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


def _joined(call: Call[Peer, Request]) -> Peer:
    if call.peer.state == "invited":
        raise Problem(401, "an invitation is good only for a link-req that gives two new keys")
    return call.peer
