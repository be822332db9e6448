"""Where the limits should end up: now, once the server can no longer be counted on, and under offline sharing."""

import math
from collections.abc import Mapping
from dataclasses import replace

from csms.fleet.commands import Schedule
from csms.power.facts import Purpose, SiteFacts
from csms.power.floors import Floor, allocate_above
from csms.power.held import Moment
from csms.power.offline import Connector, offline_shares
from csms.power.outlet import Outlet
from csms.power.policies import POLICIES, Car
from csms.power.policies.planned import PLANNED, is_held, planned
from csms.power.ratings import held_amps, least_amps, most_amps
from csms.power.schedules import NOTHING, constant, peak, then
from csms.power.supply import Capacity
from csms.power.wiring import Line, Room

# A car that takes nothing is offered its least current again: if that pauses nobody, and later even if it does.
_PROBE_SECONDS, _FORCED_PROBE_SECONDS = 30 * 60, 3 * 3600


class Shares:
    """The EVSEs in `among` share what the others may not be drawing."""

    def __init__(
        self,
        site: SiteFacts,
        outlets: list[Outlet],
        among: Mapping[int, Outlet],
        cars: Mapping[int, Car],
        capacity: Capacity,
        now: Moment,
    ) -> None:
        self._site, self._among, self._capacity = site, among, capacity
        self._headroom = capacity.headroom()
        for outlet in outlets:
            if outlet.facts.id not in among:
                outlet.load.take_from(self._headroom)
        self.floors = _floors([*among.values()], self._headroom.least())
        self._offline = self._share_offline(outlets)
        self.cars = {key: car for key, car in cars.items() if key in among}
        self.timeless_caps = self._cap_the_timeless()
        for key, cap in self.timeless_caps.items():
            self.cars[key] = replace(self.cars[key], max_amps=min(cap, self.cars[key].max_amps))
        self.limits = self._headroom.least(end=capacity.until)
        self.amps, self.left = self._share_now(now)
        self._hand_back()
        self.safe_amps = self._share_safely()

    def wanted(self, outlet: Outlet, purpose: Purpose) -> Schedule:
        key, capacity = outlet.facts.id, self._capacity
        offline = self._offline.get(key, NOTHING)
        if outlet.facts.session is None or (purpose == "default" and outlet.transaction):
            return then(constant(self.floors[key].amps if key in self.floors else 0), capacity.offline_from, offline)
        if key not in self.amps:
            return NOTHING
        running = then(constant(self.amps[key]), capacity.until, constant(self.safe_amps.get(key, 0)))
        return then(running, capacity.offline_from, offline)

    def allocate(
        self, cars: list[Car], limits: Mapping[Line, float], more_floors: Mapping[int, Floor] | None = None
    ) -> tuple[dict[int, float], Room]:
        floors, site = self.floors | dict(more_floors or {}), self._site
        policy = planned if site.policy in PLANNED else POLICIES[site.policy]
        return allocate_above(floors, cars, limits, policy, site.turn_seconds)

    def is_resting(self, key: int) -> bool:
        """It takes nothing, and is owed no offer."""
        appetite, car = self._among[key].appetite, self.cars[key]
        return appetite.idle and not (appetite.asleep or car.level or car.never_pause or key in self.floors)

    def _share_now(self, now: Moment) -> tuple[dict[int, float], Room]:
        resting = [car for key, car in self.cars.items() if self.is_resting(key)]
        active = [car for key, car in self.cars.items() if not self.is_resting(key)]
        amps, left = self.allocate(active, self.limits)
        resting.sort(key=lambda car: self._among[car.key].appetite.judged_tick)
        whole = Room(self.limits)
        probe = next((car for car in resting if car.min_amps <= min(car.max_amps, whole.free(car.lines))), None)
        rested = now.tick - self._among[probe.key].appetite.judged_tick if probe else 0
        if probe and rested > _PROBE_SECONDS and left.free(probe.lines) < probe.min_amps:
            tried, tried_left = self.allocate(active, self.limits, {probe.key: Floor(probe.lines, probe.min_amps)})
            costs = [self.cars[key] for key in amps if tried[key] < amps[key]]
            pauses_nobody = all(tried[car.key] for car in costs) or rested > _FORCED_PROBE_SECONDS
            if pauses_nobody and not any(car.level for car in costs) and tried_left.free(probe.lines) >= 0:
                amps, left = tried | {probe.key: probe.min_amps}, tried_left
        for car in resting:
            if car.key not in amps:
                amps[car.key] = car.min_amps if car.min_amps <= min(car.max_amps, left.free(car.lines)) else 0
                left.take(car.lines, amps[car.key])
        return amps, left

    def _hand_back(self) -> None:
        """What nobody needs stays on offer to cars that use less, and fractions go to chargers that take them."""
        for key, car in self.cars.items():
            outlet = self._among[key]
            takes_more = outlet.appetite.uses_amps is not None or outlet.charger.habits.tenths
            if self.amps[key] and takes_more and not is_held(car):
                most = min(most_amps(outlet), self.timeless_caps.get(key, math.inf))
                free = min(self.left.left[line] for line in car.lines)
                more = rounded_down(max(0.0, min(most - self.amps[key], free)), outlet)
                self.amps[key] = round(self.amps[key] + more, 1)
                self.left.take(car.lines, more)

    def _share_safely(self) -> dict[int, float]:
        """What running cars fall to. It takes no turns, so that it seldom changes."""
        capacity = self._capacity
        if capacity.until in (None, capacity.offline_from):
            return self.amps
        assert capacity.until
        fixed = {key: Floor(self._among[key].lines, self.amps[key]) for key in self.timeless_caps}
        cars = [
            replace(
                car,
                max_amps=math.floor(self.amps[key]),
                amps=int(self._among[key].safe_share),
                seconds_since_switch=0,
                paid_level=None,
            )
            for key, car in self.cars.items()
            if self.amps[key] and key not in fixed
        ]
        floors = self.floors | {key: floor for key, floor in fixed.items() if floor.amps}
        limits = self._headroom.least(capacity.until, capacity.offline_from)
        return allocate_above(floors, cars, limits, POLICIES["equal"], math.inf)[0] | {k: self.amps[k] for k in fixed}

    def _cap_the_timeless(self) -> dict[int, int]:
        """A charger that cannot fall by itself gets no more than is safe for ever."""
        capacity = self._capacity
        timeless = [key for key in self.cars if self._among[key].charger.habits.periods == 1]
        if not timeless or capacity.until is None:
            return {}
        if capacity.offline_from:
            return {key: int(peak(self._offline[key])) for key in timeless}
        lasting, _ = self.allocate([*self.cars.values()], self._headroom.least(capacity.until))
        return {key: int(lasting[key]) for key in timeless}

    def _share_offline(self, outlets: list[Outlet]) -> dict[int, Schedule]:
        """Among all connectors if that fits, so that a charger that is away for a while changes nobody's default."""
        start = self._capacity.offline_from
        if start is None:
            return {}
        room, usual = Room(self._capacity.lasting), []
        for outlet in outlets:
            if outlet.facts.charger.control == "none":
                room.take(outlet.lines, outlet.facts.max_amps)
            else:
                usual.append(outlet)
        shares, trial = offline_shares(_connectors(usual, room.left), room.left, start), self._headroom.copy()
        for key, outlet in self._among.items():
            trial.take(outlet.lines, shares[key])
        if min(trial.least(start).values()) >= 0:
            return shares
        limits = self._headroom.least(start)
        return offline_shares(_connectors([*self._among.values()], limits), limits, start)


def rounded_down(amps: float, outlet: Outlet) -> float:
    return math.floor(amps * 10 + 1e-6) / 10 if outlet.charger.habits.tenths else math.floor(amps + 1e-6)


def _floors(outlets: list[Outlet], limits: Mapping[Line, float]) -> dict[int, Floor]:
    """The fuse outranks a guarantee. A charger that cannot pause takes its least current whatever we send."""
    room, floors = Room(limits), {}
    for outlet in sorted(filter(held_amps, outlets), key=lambda outlet: outlet.charger.habits.pauses):
        amps = min(held_amps(outlet), room.free(outlet.lines))
        if amps < least_amps(outlet):
            amps = 0 if outlet.charger.habits.pauses else math.ceil(outlet.facts.min_amps)
        if amps:
            room.take(outlet.lines, amps)
            floors[outlet.facts.id] = Floor(outlet.lines, amps)
    return floors


def _connectors(outlets: list[Outlet], limits: Mapping[Line, float]) -> list[Connector]:
    floors = {key: floor.amps for key, floor in _floors(outlets, limits).items()}
    return [
        Connector(
            o.facts.id, o.lines, least_amps(o), most_amps(o), floors.get(o.facts.id, 0), o.charger.habits.periods > 1
        )
        for o in outlets
    ]
