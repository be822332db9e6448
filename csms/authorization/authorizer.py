"""The one authorization decision, for every OCPP version and every form of token."""

from dataclasses import replace
from typing import NamedTuple

from csms.accounts.ledger import over_credit_limit
from csms.accounts.peers import Peer, homes_of_card, peer_with_id, peers_named
from csms.authorization import bays, partner_tokens, priority_registry, refusals
from csms.authorization.authorizations import find_by_remote_start_token
from csms.authorization.decision import LISTS_CHANGED, Decision, TokenStatus, TransactionStart
from csms.authorization.guests import EmspClient, GuestAuthorizer
from csms.authorization.levels import highest, split_claim
from csms.authorization.owners import host_sql
from csms.authorization.reservations import find_reservation, reserving_homes
from csms.authorization.tokens import pins, unknown
from csms.authorization.tokens.local import NO_SITE, decide_own, in_use_elsewhere
from csms.authorization.tokens.spelling import is_vehicle, split_short_form, vehicle_uid, without_separators
from csms.common.text import printable
from csms.fleet.public.sites import closed_to_sql
from csms.services import Services


class _AuthorizationRequest(NamedTuple):
    """Where a token is presented, and for which transaction, if any.

    Most chargers have neither a bay nor a reservation, and the two flags spare them the queries about those.
    """

    charger_id: int
    start: TransactionStart | None
    site_id: int | None
    free: bool
    has_bays: bool
    has_reservations: bool
    provider_language: str
    takes_guests: bool
    closed_to: list[int]  # the peers whose guests need a priority level here, since the site is not public
    vehicle: str | None = None  # an id that came before the token

    def is_private_for(self, decision: Decision) -> bool:
        return decision.peer_id in self.closed_to and decision.priority is None


class Authorizer:
    """Decides whether a token may charge at one of our chargers, and at which priority level."""

    def __init__(self, services: Services, emsp: EmspClient) -> None:
        self._services, self._pool, self._now, self._emsp = services, services.pool, services.clock.now, emsp
        self._guests = GuestAuthorizer(services, emsp)

    async def decide(
        self, presented: str, charger_id: int, start: TransactionStart | None = None, vehicle: str | None = None
    ) -> Decision:
        """Decide about a token that a charger presents. An empty one is a start without a card.

        `vehicle` is a vehicle id that came before the token.
        """
        request, claimed = (await self._request(charger_id, start))._replace(vehicle=vehicle), None
        if (claim := split_claim(presented)) and not (await self._own(presented, request)).token_id:
            presented, claimed = claim
        decision = await self._identify(presented, request) if presented else Decision(TokenStatus.UNKNOWN, "")
        vehicle = vehicle_uid(presented) if is_vehicle(presented) else vehicle
        if decision.accepted and decision.peer_id in request.closed_to:
            decision = await self._with_level(replace(decision, vehicle=vehicle), request.site_id)
        has_no_account = not (decision.peer_id or decision.token_id)
        is_unknown = has_no_account and (decision.status is TokenStatus.UNKNOWN or decision.outsider)
        if is_unknown or request.is_private_for(decision):  # a resident may use a peer's card here
            await pins.hide_if_mistyped(self._pool, presented, self._now())
            uid = without_separators(presented)
            if presented and await unknown.record_or_link(self._pool, uid, charger_id, self._now()):
                self._services.bus.publish(LISTS_CHANGED, None)
                decision = await self._own(presented, request)
            elif request.free:
                decision = Decision(TokenStatus.ACCEPTED, decision.userid)
        decision = replace(decision, vehicle=vehicle, provider_language=request.provider_language)
        if decision.accepted:
            decision = await self._with_level(decision, request.site_id)
        if decision.outsider and request.free and not decision.emergency:  # like any card that its owner does not know
            decision = Decision(TokenStatus.ACCEPTED, presented, provider_language=request.provider_language)
        if claimed:
            made = priority_registry.PriorityClaim(printable(decision.userid[:100]), claimed, decision.priority)
            await priority_registry.record_claim(self._pool, made, request.site_id, charger_id, self._now())
        return await self._conclude(decision, request)

    async def admit(self, guest: Decision, charger_id: int) -> Decision:
        """Decide about a guest whom their home has accepted without our asking, as in a remote start."""
        request = await self._request(charger_id, None)
        return await self._conclude(await self._with_level(guest, request.site_id), request)

    async def admit_to_evse(self, accepted: Decision, charger_id: int, start: TransactionStart) -> Decision:
        """Decide about an accepted token on one EVSE, so that no remote start is sent that we would then refuse."""
        return await self._conclude(accepted, await self._request(charger_id, start))

    async def is_emergency(self, user: Decision, site_id: int | None) -> bool:
        """Return whether a token would count as an emergency vehicle at a site. Nothing is recorded."""
        return await self._as_emergency(user, site_id) is not None

    async def decide_for_host(self, userid: str) -> Decision:
        """Decide about a token of ours at a peer's charger. An authority may make a debtor's car an emergency."""
        (decision,) = await decide_own(self._pool, [(userid, None)], self._now())
        has_debt = decision.status in (TokenStatus.NO_CREDIT, TokenStatus.OVERDUE)
        return (await self._as_emergency(decision, None) if has_debt else None) or decision

    async def _request(self, charger_id: int, start: TransactionStart | None) -> _AuthorizationRequest:
        query = f"""select k.site_id, c.free,
                          exists (select from evses e join bays on evse_id = e.id where e.charger_id = c.id),
                          exists (select from evses e join reservations r on r.evse_id = e.id
                                  where e.charger_id = c.id and r.state = 'active'),
                          (select language from installation), takes_guests, {closed_to_sql("k.site_id")}
                   from chargers c left join circuits k on k.id = c.circuit_id, {host_sql("k.site_id")}
                   where c.id = $1"""
        (row,) = await self._pool.fetch(query, charger_id)
        return _AuthorizationRequest(charger_id, start, *row)

    async def _conclude(self, decision: Decision, request: _AuthorizationRequest) -> Decision:
        """Apply the charger's restrictions, and record the refusal of an emergency vehicle.

        A driver waits for the priority authorities only if nothing but an emergency level would let them charge.
        """
        final = await self._apply_restrictions(decision, request) if decision.accepted else decision
        if final.needs_emergency_level and (decision.accepted or decision.token_id):
            raised = await self._as_emergency(decision, request.site_id)
            final = await self._apply_restrictions(raised, request) if raised else final
        await refusals.record_if_emergency(self._services, final, request.charger_id, request.start)
        return final

    async def _as_emergency(self, decision: Decision, site_id: int | None) -> Decision | None:
        """Return an acceptance as an emergency vehicle, if a grant or an authority gives a level that counts here."""
        if (granted := await self._with_level(replace(decision, status=TokenStatus.ACCEPTED), site_id)).emergency:
            return granted
        home = await self._home_of(decision) or self._services.provider_id
        names = priority_registry.names_for_authorities(home, decision.userid, decision.vehicle)
        level, _ = await self._emsp.ask_authorities(names)
        if not level:
            return None
        raised = await self._with_level(replace(decision, status=TokenStatus.ACCEPTED, authority_level=level), site_id)
        return raised if raised.emergency else None

    async def _with_level(self, accepted: Decision, site_id: int | None) -> Decision:
        """Look up the priority level. Our own token has it already, unless a vehicle id or an authority adds to it."""
        if not (accepted.vehicle or accepted.peer_id or accepted.authority_level):
            return accepted
        home = await self._home_of(accepted)
        guest = priority_registry.guest_names(home, accepted.userid, accepted.guest_token)
        query = priority_registry.LevelQuery(site_id, accepted.token_id, accepted.vehicle, accepted.peer_level, *guest)
        (level,) = await priority_registry.find_levels(self._pool, [query], self._now())
        return replace(accepted, priority=level if accepted.peer_id else highest([level, accepted.priority]))

    async def _home_of(self, decision: Decision) -> str | None:
        return (await peer_with_id(self._pool, decision.peer_id)).provider_id if decision.peer_id else None

    async def _identify(self, presented: str, request: _AuthorizationRequest) -> Decision:
        """Find out whose token it is, and return what that account allows."""
        if token := await self._emsp.recognize_token(presented):
            if token.is_own:
                return await self._own(token.userid, request)
            return await self._guest(token.homes, token.userid, request)

        # A token that we know is ours, blocked or not, whatever else its id looks like.
        own = await self._own(presented, request)
        if own.token_id:
            return own
        if remote := await self._remote_start(presented, request):
            return remote
        if short := split_short_form(presented):
            provider_id, userid = short
            if provider_id.lower() == self._services.provider_id.lower():
                return await self._own(userid, request)
            if peers := await peers_named(self._pool, provider_id):
                return await self._guest(peers, userid, request)
        return await self._by_card_number(presented, request)

    async def _by_card_number(self, number: str, request: _AuthorizationRequest) -> Decision:
        peers, claim = await homes_of_card(self._pool, number)
        guest = await self._guest(peers, without_separators(number), request, was_sent=claim == "sent")
        is_unclaimed = guest.status in (TokenStatus.UNKNOWN, TokenStatus.NOT_HERE) and not guest.guest_token
        # No peer can keep a card from a free charger just by naming it.
        if (claim == "any" and is_unclaimed) or (request.free and claim != "prefix" and not guest.accepted):
            return Decision(TokenStatus.UNKNOWN, guest.userid)  # it may be a resident's new card
        return guest if claim == "sent" else replace(guest, began_offline=False)  # a prefix does not say whom to bill

    async def _apply_restrictions(self, decision: Decision, request: _AuthorizationRequest) -> Decision:
        """Check an accepted token against the site's owner, its home's credit, bays, other cars and reservations."""
        charger_id, start = request.charger_id, request.start
        is_unwanted_guest = decision.peer_id and (not request.takes_guests or request.is_private_for(decision))
        if (decision.outsider or is_unwanted_guest) and not decision.emergency:
            return replace(decision.as_refusal(TokenStatus.NOT_HERE), outsider=True)
        is_exempt = decision.emergency or (request.free and decision.guest_token)
        if decision.peer_id and not is_exempt and await over_credit_limit(self._pool, decision.peer_id):
            return decision.as_refusal(TokenStatus.NO_CREDIT)
        start_or_now = start or TransactionStart(self._now(), None)
        if request.has_bays and await bays.is_excluded(self._pool, decision, charger_id, start_or_now):
            return decision.as_refusal(TokenStatus.RESERVED)
        if start is None:
            return decision
        if decision.token_id and decision.max_concurrent:
            others = await in_use_elsewhere(self._pool, decision.token_id, charger_id, start)
            if others >= decision.max_concurrent:
                return decision.as_refusal(TokenStatus.IN_USE)
        reservation = await find_reservation(self._pool, charger_id, start) if request.has_reservations else None
        if reservation and reservation.admits(decision):
            return replace(decision, reservation_id=reservation.id)
        # An emergency vehicle does not wait for a reservation.
        return decision.as_refusal(TokenStatus.RESERVED) if reservation and not decision.emergency else decision

    async def _own(self, uid: str, request: _AuthorizationRequest) -> Decision:
        used_at = request.start.at if request.start else None
        (decision,) = await decide_own(self._pool, [(uid, request.site_id or NO_SITE)], self._now(), used_at)
        # Its vehicle or an authority may yet make it an emergency. Otherwise `_apply_restrictions` refuses it.
        return replace(decision, status=TokenStatus.ACCEPTED) if decision.outsider else decision

    async def _remote_start(self, token: str, request: _AuthorizationRequest) -> Decision | None:
        at, evse_number = request.start or TransactionStart(self._now(), None)
        found = await find_by_remote_start_token(self._pool, token, request.charger_id, evse_number, at)
        if found and found.token_id:  # it may have been blocked since
            return replace(await self._own(found.userid, request), authorization_id=found.authorization_id)
        return found

    async def _guest(
        self, peers: list[Peer], userid: str, request: _AuthorizationRequest, *, was_sent: bool = False
    ) -> Decision:
        if not peers and request.has_reservations and userid.isprintable():  # its home may name it nowhere else
            homes = await reserving_homes(self._pool, request.charger_id, userid)
            peers = [await peer_with_id(self._pool, peer_id) for peer_id in homes]
        asked = [peer for peer in peers if await self._is_worth_asking(peer, userid, request)]
        if peers and not asked:
            return Decision(TokenStatus.NOT_HERE, userid, outsider=True)
        return await self._guests.decide(asked, userid, request.charger_id, request.start, was_sent=was_sent)

    async def _is_worth_asking(self, home: Peer, userid: str, request: _AuthorizationRequest) -> bool:
        """Keep from a home that its card was shown at a private site, unless priority may let it in there."""
        if home.id not in request.closed_to or request.vehicle or is_vehicle(userid):
            return True
        return userid.isprintable() and await partner_tokens.may_have_priority(self._pool, home.id, userid, self._now())
