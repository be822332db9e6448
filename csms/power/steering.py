"""The controller's decisions, with no I/O: from facts and answers to orders, under the fuse rule.

Allocation says where the shares should end up. Whatever it says, a limit is raised only into current that no other
EVSE may be drawing, so a faulty policy cannot break the rule.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from csms.fleet.dispatch import Outcome
from csms.power.allocation import allocate
from csms.power.facts import Purpose, SiteFacts, StoredLimit
from csms.power.held import HeldLimit, Moment, Sent
from csms.power.outlet import Outlet
from csms.power.policies import POLICIES
from csms.power.reasons import reason_for
from csms.power.schedules import constant, peak
from csms.power.wiring import Room, Wiring

# Profiles wear a charger's flash memory.
RAISE_INTERVAL_SECONDS = 10

_ORDINARY_LEVEL = 6


class Order(NamedTuple):
    outlet: Outlet
    transaction_id: str | None  # None for the default
    limit: HeldLimit
    sent: Sent
    lowers: bool  # otherwise it must be stored before it is sent

    def answered(self, outcome: Outcome, now: Moment) -> None:
        self.limit.answered(self.sent, outcome, now)
        if outcome is Outcome.REFUSED and self.transaction_id is None:
            # Some firmware deletes the old default before it checks the new one.
            self.limit.doubts[0] = constant(self.outlet.facts.max_amps)


class Steering:
    def __init__(self) -> None:
        self.outlets: dict[int, Outlet] = {}
        self._site = SiteFacts("equal", 0, [], [], [])
        self._wiring = Wiring([])
        self._numbers = itertools.count(1)

    def update(self, site: SiteFacts, stored: Iterable[StoredLimit], now: Moment) -> None:
        """`stored` matters only for EVSEs that are new to us."""
        self._site, self._wiring = site, Wiring(site.circuits)
        stored_by_evse: dict[int, dict[Purpose, StoredLimit]] = {}
        for limit in stored:
            stored_by_evse.setdefault(limit.evse_id, {})[limit.purpose] = limit
        known, self.outlets = self.outlets, {}
        for facts in site.evses:
            outlet = known.get(facts.id) or Outlet.restored(facts, stored_by_evse.get(facts.id, {}), now)
            outlet.update(facts, now)
            outlet.lines = self._wiring.lines(facts.circuit_id, facts.phases)
            self.outlets[facts.id] = outlet

    def step(self, now: Moment) -> list[Order]:
        """The orders that are due. They count as sent from here on, until each is answered."""
        powered = self.powered()
        wanted = self._wanted(powered, now)
        room = self._room(now)
        orders = []
        for outlet in sorted(powered, key=_level):
            if not outlet.facts.online:
                continue
            own = outlet.may_draw(now)
            for purpose, limit in outlet.limits():
                amps = wanted.get(outlet.facts.id, 0) if purpose == "transaction" else 0
                if order := self._order(outlet, limit, amps, math.floor(room.free(outlet.lines) + own), now):
                    orders.append(order)
            outlet.counted_amps = outlet.may_draw(now)
            room.take(outlet.lines, outlet.counted_amps - own)
        return orders

    def supply_amps(self, now: Moment) -> float:
        """The most that any phase of the site's supply may be carrying."""
        left = self._room(now).left
        return max((limit - left[line] for line, limit in self._wiring.limits.items()), default=0)

    def _room(self, now: Moment) -> Room:
        """What no EVSE may be drawing."""
        room = Room(self._wiring.limits)
        for outlet in self.powered():
            room.take(outlet.lines, outlet.may_draw(now))
        return room

    def seconds_until_due(self, now: Moment) -> float:
        """When `step` could decide otherwise although nothing has happened."""
        ticks = [math.inf]
        for outlet in self.outlets.values():
            ticks.append(outlet.raised_tick + RAISE_INTERVAL_SECONDS)
            for _, limit in outlet.limits():
                ticks += limit.timers()
        return min(tick for tick in ticks if tick > now.tick) - now.tick

    def to_store(self, now: Moment) -> Iterator[StoredLimit]:
        for outlet in self.powered():
            facts = outlet.facts
            for purpose, limit in outlet.limits():
                session = facts.session if purpose == "transaction" else None
                reason = outlet.reason if session else None
                yield StoredLimit(
                    facts.id,
                    purpose,
                    session.id if session else None,
                    facts.boots,
                    limit.bound(now),
                    limit.state,
                    reason,
                )

    def powered(self) -> list[Outlet]:
        return [outlet for outlet in self.outlets.values() if outlet.facts.powered]

    def _wanted(self, powered: list[Outlet], now: Moment) -> dict[int, int]:
        """An EVSE that cannot be steered keeps what it may hold, and the others share the rest."""
        steerable = {outlet.facts.id for outlet in powered if outlet.steerable(now)}
        wanted, room = self._allocate(powered, steerable, now)
        emergency = any(_level(outlet) < _ORDINARY_LEVEL for outlet in powered)
        for outlet in powered:
            if outlet.facts.id in steerable:
                outlet.give(wanted.get(outlet.facts.id, 0), now)
            outlet.reason = reason_for(outlet, now, emergency_on_site=emergency)

        # One that refuses or is silent is still asked for the share that it would have, but never for more than it
        # may hold already: it could take that current and not give it back.
        troubled = [o for o in powered if o.facts.online and o.transaction and o.facts.id not in steerable]
        if troubled:
            ideal, _ = self._allocate(powered, steerable | {outlet.facts.id for outlet in troubled}, now)
            for outlet in troubled:
                most = outlet.holds(now) + min(0, room.free(outlet.lines))
                amps = min(ideal.get(outlet.facts.id, 0), math.floor(most))
                wanted[outlet.facts.id] = amps if amps >= outlet.facts.min_amps else 0
        return wanted

    def _allocate(self, powered: list[Outlet], among: set[int], now: Moment) -> tuple[dict[int, int], Room]:
        room, cars = Room(self._wiring.limits), []
        for outlet in powered:
            if outlet.facts.id not in among:
                room.take(outlet.lines, outlet.holds(now))
            elif car := outlet.car(self._site, now):
                cars.append(car)
        return allocate(cars, room, POLICIES[self._site.policy]), room

    def _order(self, outlet: Outlet, limit: HeldLimit, wanted: int, room_amps: int, now: Moment) -> Order | None:
        if limit.awaited:
            if wanted >= peak(limit.awaited.schedule, now.at):
                return None  # only a decrease overtakes an order that is under way
        elif now.tick < limit.retry_tick:
            return None
        floor = limit.floor(now)
        amps = wanted if wanted <= floor else _raised(outlet, floor, wanted, room_amps, now)
        schedule = constant(amps)
        if limit.delivered and not limit.failing and not limit.doubts and schedule == limit.confirmed:
            return None
        if amps > limit.ceiling(now):
            outlet.raised_tick = now.tick
        sent = Sent(next(self._numbers), schedule, now.tick)
        limit.send(sent)
        session = outlet.facts.session if limit is outlet.transaction else None
        return Order(outlet, session.transaction_id if session else None, limit, sent, lowers=amps <= floor)


def _raised(outlet: Outlet, floor: float, wanted: int, room_amps: int, now: Moment) -> float:
    """How far to go towards a higher limit now. A paused car and an emergency vehicle take whatever is free."""
    urgent = floor == 0 or _level(outlet) < _ORDINARY_LEVEL
    if not urgent and (room_amps < wanted or now.tick < outlet.raised_tick + RAISE_INTERVAL_SECONDS):
        return floor
    amps = min(wanted, room_amps, math.floor(outlet.facts.max_amps))
    return amps if amps >= max(floor, outlet.facts.min_amps) else floor


def _level(outlet: Outlet) -> int:
    session = outlet.facts.session
    return session.level if session and session.level else _ORDINARY_LEVEL
