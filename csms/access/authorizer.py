"""The one authorization decision, for every OCPP version and every form of token."""

import asyncio
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple, Protocol

from csms import logs
from csms.access import authorizations, bays, registry, unknown
from csms.access.authorizations import Leave
from csms.access.decision import Decision, Status, Use
from csms.access.levels import highest, is_emergency, split_claim
from csms.access.reservations import in_force
from csms.access.tokens import decide_own, in_use_elsewhere
from csms.accounts.peers import Peer, peers_at, peers_for_card, peers_named
from csms.fleet.lookup import site_and_free
from csms.operations.context import Services
from csms.text import printable
from csms.throttle import Allowance
from ispcp import ServiceToken, split_short_form


class HomeAnswer(NamedTuple):
    status: Status
    leave: Leave | None = None
    priority: str | None = None


class Homes(Protocol):
    async def ask(self, peer: Peer, userid: str, charger_id: int) -> HomeAnswer | None:
        """What a guest's home says, or None if it gives no answer while the driver waits."""


class _Occasion(NamedTuple):
    charger_id: int
    site_id: int | None
    use: Use | None


def guest_decision(home: Peer, userid: str, level: str | None) -> Decision:
    """For a guest whom their home has accepted. Its level counts only if that peer is trusted for it."""
    honoured = level if home.trust_priority and is_emergency(level) else None
    return Decision(Status.ACCEPTED, userid, peer_id=home.id, priority=honoured)


class Authorizer:
    def __init__(self, services: Services, homes: Homes) -> None:
        self._services, self._pool, self._clock, self._homes = services, services.pool, services.clock, homes
        # So that a card reader cannot be used to guess at peers' tokens.
        self._unknown_ids: dict[int, Allowance] = defaultdict(lambda: Allowance(per_second=1 / 6, burst=20))

    async def decide(
        self, presented: str, charger_id: int, use: Use | None = None, vehicle: str | None = None
    ) -> Decision:
        """An empty token is a start without a card. `vehicle` is a vehicle id that came before the token."""
        site_id, free = await site_and_free(self._pool, charger_id)
        occasion = _Occasion(charger_id, site_id, use)
        claimed = None
        if (claim := split_claim(presented)) and not (await self._own(presented, occasion)).token_id:
            presented, claimed = claim
        decision = await self._identify(presented, occasion) if presented else Decision(Status.UNKNOWN, "")
        if decision.status is Status.UNKNOWN and decision.peer_id is None:
            if presented and await unknown.seen(self._pool, presented, charger_id, self._clock.now()):
                decision = await self._own(presented, occasion)
            elif free:
                decision = Decision(Status.ACCEPTED, decision.userid)
        decision = replace(
            decision, vehicle=unknown.vehicle_uid(presented) if unknown.is_vehicle(presented) else vehicle
        )
        if decision.accepted:
            decision = await self._with_level(decision, site_id)
        if claimed:
            made = registry.Claim(printable(decision.userid[:100]), claimed, decision.priority)
            await registry.record_claim(self._pool, made, site_id, charger_id, self._clock.now())
        return await self._may_start(decision, charger_id, use) if decision.accepted else decision

    async def _with_level(self, accepted: Decision, site_id: int | None) -> Decision:
        """The second step. Our own token has had it, unless a vehicle came with it."""
        if not accepted.vehicle and not (accepted.peer_id and accepted.priority):
            return accepted
        vouched = accepted.priority if accepted.peer_id else None
        applicant = registry.Applicant(site_id, accepted.token_id, accepted.vehicle, vouched)
        (level,) = await registry.levels(self._pool, [applicant], self._clock.now())
        return replace(accepted, priority=level if accepted.peer_id else highest([level, accepted.priority]))

    async def _identify(self, presented: str, occasion: _Occasion) -> Decision:
        if token := ServiceToken.parse(presented) if presented.lstrip().startswith("{") else None:
            if token.svr == self._services.addresses.ispcp_url:
                return await self._own(token.id, occasion)
            return await self._guest(await peers_at(self._pool, token.svr), token.id, occasion)

        # A token that we know is ours, blocked or not, whatever else its id looks like.
        own = await self._own(presented, occasion)
        if own.token_id:
            return own
        if handed := await self._by_handle(presented, occasion):
            return handed
        if short := split_short_form(presented):
            provider_id, userid = short
            if provider_id.lower() == self._services.provider_id.lower():
                return await self._own(userid, occasion)
            if peers := await peers_named(self._pool, provider_id):
                return await self._guest(peers, userid, occasion)
        return await self._guest(await peers_for_card(self._pool, presented), presented, occasion)

    async def _may_start(self, decision: Decision, charger_id: int, use: Use | None) -> Decision:
        if await bays.turns_away(self._pool, decision, charger_id, use or Use(self._clock.now(), None)):
            return replace(decision, status=Status.RESERVED, priority=None)
        if use is None:
            return decision
        if decision.token_id and decision.max_concurrent:
            others = await in_use_elsewhere(self._pool, decision.token_id, charger_id, use)
            if others >= decision.max_concurrent:
                return replace(decision, status=Status.IN_USE, priority=None)
        reservation = await in_force(self._pool, charger_id, use)
        if reservation and reservation.admits(decision):
            return replace(decision, reservation_id=reservation.id)
        # An emergency vehicle does not wait for a reservation.
        if reservation and not decision.emergency:
            return replace(decision, status=Status.RESERVED, priority=None)
        return decision

    async def _own(self, uid: str, occasion: _Occasion) -> Decision:
        used_at = occasion.use.at if occasion.use else None
        (decision,) = await decide_own(self._pool, [(uid, occasion.site_id)], self._clock.now(), used_at)
        return decision

    async def _by_handle(self, handle: str, occasion: _Occasion) -> Decision | None:
        at, evse_number = occasion.use or Use(self._clock.now(), None)
        handed = await authorizations.by_handle(self._pool, handle, occasion.charger_id, evse_number, at)
        if handed and handed.token_id:  # it may have been blocked since
            return replace(await self._own(handed.userid, occasion), authorization_id=handed.authorization_id)
        return handed

    async def _guest(self, peers: list[Peer], userid: str, occasion: _Occasion) -> Decision:
        charger_id, _, use = occasion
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
