"""The one authorization decision, for every OCPP version and every form of token."""

from dataclasses import replace
from typing import NamedTuple

from csms.accounts.ledger import over_credit_limit
from csms.accounts.peers import Peer, peer_with_id, peers_for_card, peers_named
from csms.authorization import authorizations, bays, priority_registry, refusals
from csms.authorization.decision import LISTS_CHANGED, Decision, TokenStatus, TransactionStart
from csms.authorization.guests import EmspClient, Guests
from csms.authorization.levels import highest, split_claim
from csms.authorization.reservations import find_reservation
from csms.authorization.tokens import pins, unknown
from csms.authorization.tokens.local import decide_own, in_use_elsewhere
from csms.authorization.tokens.spelling import is_vehicle, split_short_form, vehicle_uid, without_separators
from csms.common.text import printable
from csms.services import Services


class _Occasion(NamedTuple):
    charger_id: int
    site_id: int | None
    use: TransactionStart | None
    free: bool
    has_bays: bool
    has_reservations: bool


class Authorizer:
    def __init__(self, services: Services, homes: EmspClient) -> None:
        self._services, self._pool, self._clock, self._homes = services, services.pool, services.clock, homes
        self._guests = Guests(services, homes)

    async def decide(
        self, presented: str, charger_id: int, use: TransactionStart | None = None, vehicle: str | None = None
    ) -> Decision:
        """An empty token is a start without a card. `vehicle` is a vehicle id that came before the token."""
        occasion = await self._occasion(charger_id, use)
        site_id, claimed = occasion.site_id, None
        if (claim := split_claim(presented)) and not (await self._own(presented, occasion)).token_id:
            presented, claimed = claim
        decision = await self._identify(presented, occasion) if presented else Decision(TokenStatus.UNKNOWN, "")
        if decision.status is TokenStatus.UNKNOWN and decision.peer_id is None:
            await pins.hide_if_mistyped(self._pool, presented, self._clock.now())
            if presented and await unknown.record_or_link(
                self._pool, without_separators(presented), charger_id, self._clock.now()
            ):
                self._services.bus.publish(LISTS_CHANGED, None)
                decision = await self._own(presented, occasion)
            elif occasion.free:
                decision = Decision(TokenStatus.ACCEPTED, decision.userid)
        decision = replace(decision, vehicle=vehicle_uid(presented) if is_vehicle(presented) else vehicle)
        if decision.accepted:
            decision = await self._with_level(decision, site_id)
        if claimed:
            made = priority_registry.PriorityClaim(printable(decision.userid[:100]), claimed, decision.priority)
            await priority_registry.record_claim(self._pool, made, site_id, charger_id, self._clock.now())
        return await refusals.record_if_emergency(
            self._services, await self._conclude(decision, occasion), charger_id, use
        )

    async def admit(self, guest: Decision, charger_id: int) -> Decision:
        """For one whose home has accepted them without our asking."""
        occasion = await self._occasion(charger_id, None)
        verdict = await self._conclude(await self._with_level(guest, occasion.site_id), occasion)
        return await refusals.record_if_emergency(self._services, verdict, charger_id)

    async def _occasion(self, charger_id: int, use: TransactionStart | None) -> _Occasion:
        """Most chargers have neither a bay nor a reservation, and are spared the queries about them."""
        ((site_id, *facts),) = await self._pool.fetch(
            """select k.site_id, c.free,
                      exists (select from evses e join bays on evse_id = e.id where e.charger_id = c.id),
                      exists (select from evses e join reservations r on r.evse_id = e.id
                              where e.charger_id = c.id and r.state = 'active')
               from chargers c left join circuits k on k.id = c.circuit_id where c.id = $1""",
            charger_id,
        )
        return _Occasion(charger_id, site_id, use, *facts)

    async def _conclude(self, decision: Decision, occasion: _Occasion) -> Decision:
        """Nobody waits for a priority authority, unless only its word would let them charge."""
        verdict = await self._may_start(decision, occasion) if decision.accepted else decision
        if verdict.status not in (TokenStatus.RESERVED, TokenStatus.NO_CREDIT) or not (
            decision.accepted or decision.token_id
        ):
            return verdict
        home = await self._home_of(decision) or self._services.provider_id
        level, _ = await self._homes.ask_authorities(
            priority_registry.names_for_authorities(home, decision.userid, decision.vehicle)
        )
        if level:
            raised = replace(decision, status=TokenStatus.ACCEPTED, authority_level=level)
            if (raised := await self._with_level(raised, occasion.site_id)).emergency:
                return await self._may_start(raised, occasion)
        return verdict

    async def _with_level(self, accepted: Decision, site_id: int | None) -> Decision:
        """The second step. Our own token has had it, unless more is known by now."""
        if not (accepted.vehicle or accepted.peer_id or accepted.authority_level):
            return accepted
        home, word = await self._home_of(accepted), highest([accepted.home_level, accepted.authority_level])
        guest = priority_registry.short_form(home, accepted.userid) if home else None
        applicant = priority_registry.LevelQuery(site_id, accepted.token_id, accepted.vehicle, word, guest)
        (level,) = await priority_registry.find_levels(self._pool, [applicant], self._clock.now())
        return replace(accepted, priority=level if accepted.peer_id else highest([level, accepted.priority]))

    async def _home_of(self, decision: Decision) -> str | None:
        return (await peer_with_id(self._pool, decision.peer_id)).provider_id if decision.peer_id else None

    async def _identify(self, presented: str, occasion: _Occasion) -> Decision:
        if token := await self._homes.recognize_token(presented):
            if token.is_own:
                return await self._own(token.userid, occasion)
            return await self._guest(token.homes, token.userid, occasion)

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
        guest = await self._guest(await peers_for_card(self._pool, presented), without_separators(presented), occasion)
        return replace(guest, began_offline=False)  # a prefix alone does not say whom to bill

    async def _may_start(self, decision: Decision, occasion: _Occasion) -> Decision:
        charger_id, use = occasion.charger_id, occasion.use
        if decision.peer_id and not decision.emergency and await over_credit_limit(self._pool, decision.peer_id):
            return replace(decision, status=TokenStatus.NO_CREDIT, priority=None)
        use_or_now = use or TransactionStart(self._clock.now(), None)
        if occasion.has_bays and await bays.is_excluded(self._pool, decision, charger_id, use_or_now):
            return replace(decision, status=TokenStatus.RESERVED, priority=None)
        if use is None:
            return decision
        if decision.token_id and decision.max_concurrent:
            others = await in_use_elsewhere(self._pool, decision.token_id, charger_id, use)
            if others >= decision.max_concurrent:
                return replace(decision, status=TokenStatus.IN_USE, priority=None)
        reservation = await find_reservation(self._pool, charger_id, use) if occasion.has_reservations else None
        if reservation and reservation.admits(decision):
            return replace(decision, reservation_id=reservation.id)
        # An emergency vehicle does not wait for a reservation.
        if reservation and not decision.emergency:
            return replace(decision, status=TokenStatus.RESERVED, priority=None)
        return decision

    async def _own(self, uid: str, occasion: _Occasion) -> Decision:
        used_at = occasion.use.at if occasion.use else None
        (decision,) = await decide_own(self._pool, [(uid, occasion.site_id)], self._clock.now(), used_at)
        return decision

    async def _by_handle(self, handle: str, occasion: _Occasion) -> Decision | None:
        at, evse_number = occasion.use or TransactionStart(self._clock.now(), None)
        handed = await authorizations.find_by_remote_start_token(
            self._pool, handle, occasion.charger_id, evse_number, at
        )
        if handed and handed.token_id:  # it may have been blocked since
            return replace(await self._own(handed.userid, occasion), authorization_id=handed.authorization_id)
        return handed

    async def _guest(self, peers: list[Peer], userid: str, occasion: _Occasion) -> Decision:
        return await self._guests.decide(peers, userid, occasion.charger_id, occasion.use)
