"""Answering peers. Every id is looked up within the peer that asks, and each reply commits with its effect."""

import uuid
from collections import defaultdict
from dataclasses import replace
from typing import Literal, TypeVar

from csms.access import authorizations
from csms.access.authorizations import VALIDITY, Leave
from csms.access.decision import Status
from csms.access.tokens import decide_own
from csms.accounts.peers import Peer, peers_with_key
from csms.billing.bills import bills_after, bills_named
from csms.billing.payments import receive_payment
from csms.billing.received import receive_invoice, standing_verdict
from csms.operations.context import Services
from csms.roaming.mobile import act_on_charger
from csms.roaming.outgoing import Peers
from csms.store.database import Db, transaction
from csms.throttle import Allowance
from ispcp import (
    Answered,
    AuthorizeReply,
    AuthorizeRequest,
    BillReply,
    BillRequest,
    Call,
    PaymentNotice,
    PaymentRequest,
    PeerError,
    Problem,
    Verdict,
)
from ispcp.messages import Message, Request

Reply = TypeVar("Reply", bound=Message)

_PAGE = 50
# A token that is kept to some of our sites is blocked everywhere else.
_REFUSALS: dict[Status, Literal["expired", "no-credit", "unknown"]] = {
    Status.EXPIRED: "expired",
    Status.NO_CREDIT: "no-credit",
    Status.UNKNOWN: "unknown",
}


class Answers:
    """Our `ispcp.Provider`."""

    def __init__(self, services: Services, peers: Peers) -> None:
        self._services, self._pool, self._clock, self._peers = services, services.pool, services.clock, peers
        # So that a peer cannot try card numbers until one fits.
        self._unknown_ids: dict[int, Allowance] = defaultdict(lambda: Allowance(per_second=2, burst=200))

    async def identify(self, key: str) -> Peer | None:
        return next(iter(await peers_with_key(self._pool, self._services.hasher.fingerprint(key.encode()))), None)

    async def recall(self, peer: Peer, reqid: uuid.UUID) -> Answered | None:
        row = await self._pool.fetchrow(
            "select digest, reply from peer_replies where peer_id = $1 and reqid = $2", peer.id, reqid
        )
        return Answered(*row) if row else None

    async def authorize(self, call: Call[Peer, AuthorizeRequest]) -> AuthorizeReply:
        allowance = self._unknown_ids[call.peer.id]
        if allowance.seconds_until_free(self._clock.tick()):
            raise Problem(429, "too many unknown ids; try again in a moment")
        if call.request.cpid:
            reply = await self._keep(self._pool, call, await act_on_charger(self._services, call.peer, call.request))
        else:
            async with transaction(self._pool) as db:
                reply = await self._keep(db, call, await self._vouch(db, call.peer, call.request))
        if reply.status == "unknown":
            allowance.spend(self._clock.tick())
        return reply

    async def _vouch(self, db: Db, peer: Peer, request: AuthorizeRequest) -> AuthorizeReply:
        now = self._clock.now()
        (decision,) = await decide_own(db, [(request.userid, None)], now)
        if decision.status is not Status.ACCEPTED:
            return AuthorizeReply(status=_REFUSALS.get(decision.status, "blocked"))
        if request.scope == "priority":
            return AuthorizeReply(status="accepted", priority=decision.priority)
        leave = Leave(str(uuid.uuid4()), now + VALIDITY)
        await authorizations.record(db, "given", replace(decision, peer_id=peer.id), leave, None, now)
        return AuthorizeReply(
            status="accepted", authid=leave.authid, expires=leave.expires_at, priority=decision.priority
        )

    async def bills(self, call: Call[Peer, BillRequest]) -> BillReply:
        request = call.request
        if request.billids is not None:
            reply = BillReply(bills=await bills_named(self._pool, call.peer.id, request.billids), next=None)
        else:
            limit = min(request.limit, _PAGE)
            bills = await bills_after(self._pool, call.peer.id, request.after, limit + 1)
            reply = BillReply(bills=bills[:limit], next=bills[limit - 1].billid if bills[limit:] else None)
        return await self._keep(self._pool, call, reply)

    async def payment_requested(self, call: Call[Peer, PaymentRequest]) -> Verdict:
        if verdict := await standing_verdict(self._pool, call.peer.id, call.request):
            return await self._keep(self._pool, call, verdict)
        try:
            bills = await self._peers.fetch_bills(call.peer, call.request.billids)
        except PeerError as error:
            raise Problem(503, f"the bills could not be fetched: {error}") from None
        async with transaction(self._pool) as db:
            return await self._keep(
                db, call, await receive_invoice(db, call.peer.id, call.request, bills, self._clock.now())
            )

    async def payment_reported(self, call: Call[Peer, PaymentNotice]) -> Verdict:
        async with transaction(self._pool) as db:
            return await self._keep(db, call, await receive_payment(db, call.peer.id, call.request, self._clock.now()))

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
