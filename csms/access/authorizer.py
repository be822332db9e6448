"""The one authorization decision, for every OCPP version and every form of token."""

import asyncio
from collections import defaultdict
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple, Protocol

from csms import logs
from csms.access import authorizations
from csms.access.authorizations import Leave
from csms.access.decision import EMERGENCY_LEVELS, Decision, Status
from csms.access.tokens import decide_own
from csms.accounts.peers import Peer, peers_at, peers_for_card, peers_named
from csms.operations.context import Services
from csms.throttle import Allowance
from ispcp import ServiceToken, split_short_form


class HomeAnswer(NamedTuple):
    status: Status
    leave: Leave | None = None
    priority: str | None = None


class Homes(Protocol):
    async def ask(self, peer: Peer, userid: str, charger_id: int) -> HomeAnswer | None:
        """What a guest's home says, or None if it gives no answer while the driver waits."""


class Use(NamedTuple):
    """The transaction for which a token is shown, if it is more than a question."""

    at: datetime
    evse_number: int | None


def guest_decision(home: Peer, userid: str, level: str | None) -> Decision:
    """For a guest whom their home has accepted. Its level counts only if that peer is trusted for it."""
    honoured = level if home.trust_priority and level in EMERGENCY_LEVELS else None
    return Decision(Status.ACCEPTED, userid, peer_id=home.id, priority=honoured)


class Authorizer:
    def __init__(self, services: Services, homes: Homes) -> None:
        self._services, self._pool, self._clock, self._homes = services, services.pool, services.clock, homes
        # So that a card reader cannot be used to guess at peers' tokens.
        self._unknown_ids: dict[int, Allowance] = defaultdict(lambda: Allowance(per_second=1 / 6, burst=20))

    async def decide(self, presented: str, charger_id: int, use: Use | None = None) -> Decision:
        now = self._clock.now()
        # A start may come late from a charger's queue, but never from the future.
        use = use and use._replace(at=min(use.at, now))
        if token := ServiceToken.parse(presented) if presented.lstrip().startswith("{") else None:
            if token.svr == self._services.addresses.ispcp_url:
                return await self._own(token.id, use)
            return await self._guest(await peers_at(self._pool, token.svr), token.id, charger_id, use)

        # A token that we know is ours, blocked or not, whatever else its id looks like.
        own = await self._own(presented, use)
        if own.token_id:
            return own
        if handed := await self._by_handle(presented, charger_id, use):
            return handed
        if short := split_short_form(presented):
            provider_id, userid = short
            if provider_id.lower() == self._services.provider_id.lower():
                return await self._own(userid, use)
            if peers := await peers_named(self._pool, provider_id):
                return await self._guest(peers, userid, charger_id, use)
        return await self._guest(await peers_for_card(self._pool, presented), presented, charger_id, use)

    async def _own(self, uid: str, use: Use | None) -> Decision:
        (decision,) = await decide_own(self._pool, [uid], self._clock.now(), use.at if use else None)
        return decision

    async def _by_handle(self, handle: str, charger_id: int, use: Use | None) -> Decision | None:
        at, evse_number = use or Use(self._clock.now(), None)
        handed = await authorizations.by_handle(self._pool, handle, charger_id, evse_number, at)
        if handed and handed.token_id:  # it may have been blocked since
            return replace(await self._own(handed.userid, use), authorization_id=handed.authorization_id)
        return handed

    async def _guest(self, peers: list[Peer], userid: str, charger_id: int, use: Use | None) -> Decision:
        peer_ids = [peer.id for peer in peers]
        refusal = Decision(Status.UNKNOWN, userid, peer_id=peer_ids[0] if len(peers) == 1 else None)
        if not peers or not userid.isprintable() or len(userid) > 255:
            return refusal
        if use and (earlier := await authorizations.unused_for_guest(self._pool, peer_ids, userid, charger_id, use.at)):
            return earlier
        allowance = self._unknown_ids[charger_id]
        if allowance.seconds_until_free(self._clock.tick()):
            logs.warning("too many unknown tokens at one charger, so no peer is asked", charger_key=charger_id)
            return refusal

        replies = await asyncio.gather(*(self._homes.ask(peer, userid, charger_id) for peer in peers))
        answers = [(peer, answer) for peer, answer in zip(peers, replies, strict=True) if answer]
        accepted = [(peer, answer) for peer, answer in answers if answer.status is Status.ACCEPTED]
        # A plain card number can be cloned. If two homes claim it, we cannot know whom to bill.
        if len(accepted) == 1:
            peer, answer = accepted[0]
            guest = guest_decision(peer, userid, answer.priority)
            return await authorizations.record(
                self._pool, "received", guest, answer.leave, charger_id, self._clock.now()
            )
        if not answers:
            return refusal
        await authorizations.withdraw_unused(self._pool, peer_ids, userid, charger_id, self._clock.now())
        for _, answer in answers:
            if answer.status not in (Status.ACCEPTED, Status.UNKNOWN):
                return replace(refusal, status=answer.status)
        allowance.spend(self._clock.tick())
        return refusal
