"""Where the limits should end up: now, and once the server can no longer be counted on."""

import math
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from itertools import pairwise

from csms.fleet.commands import Schedule
from csms.power.control.capacity import Capacity
from csms.power.control.fallback_limits import FallbackLimits
from csms.power.control.offline_sharing import OfflineShares
from csms.power.control.reserves import reserved_currents, start_reserves
from csms.power.evse.limit_range import max_usable_amps, round_down
from csms.power.evse.state import EvseState
from csms.power.model.circuits import AvailableCurrent, CircuitPhase
from csms.power.model.schedule import ZERO_AMPS, constant, then
from csms.power.model.site_config import Purpose, SiteConfig
from csms.power.model.time import Moment
from csms.power.policies import POLICIES, Car
from csms.power.policies.allocate import GuaranteedCurrent, allocate_above
from csms.power.policies.planned import PLANNED, is_held, planned

# A car that takes nothing is offered its least current again: if that pauses nobody, and later even if it does.
_PROBE_SECONDS, _FORCED_PROBE_SECONDS = 30 * 60, 3 * 3600


class Targets:
    """The EVSEs in `among` share what the others may not be drawing."""

    def __init__(
        self,
        site: SiteConfig,
        evses: list[EvseState],
        among: Mapping[int, EvseState],
        cars: Mapping[int, Car],
        capacity: Capacity,
        sharing: OfflineShares,
        now: Moment,
    ) -> None:
        self._site, self._among, self._capacity = site, among, capacity
        self._headroom = capacity.headroom()
        self._headroom.take_all(part for e in evses if e.config.id not in among for part in e.load.parts())
        self._fallback = FallbackLimits(evses, among, capacity, self._headroom)
        self._offline = self._fallback.offline(sharing)
        self.limits = self._headroom.min_free(end=capacity.until)
        self.cars = {key: car for key, car in cars.items() if key in among}
        self.floors = self._floors(now)
        self.single_period_caps = self._cap_the_timeless()
        self.probes = {k: a for k, a in capacity.probes.items() if k in self.cars and not self.cars[k].level}
        self._caps = self.single_period_caps | {
            k: min(a, self.single_period_caps.get(k, a)) for k, a in self.probes.items()
        }
        for key, cap in self._caps.items():
            self.cars[key] = replace(self.cars[key], max_amps=min(cap, self.cars[key].max_amps))
        self.amps, self.left = self._share_now(now)
        self._hand_back()
        self._falls = capacity.until not in (None, capacity.offline_from)
        self.fallback_amps = (
            self._fallback.fallback_amps(self.cars, self.amps, {*self.single_period_caps}) if self._falls else self.amps
        )
        self._risen = self._bays_in_nobodys_way()

    def wanted(self, evse: EvseState, purpose: Purpose) -> Schedule:
        key, capacity = evse.config.id, self._capacity
        is_default = evse.config.session is None or (purpose == "default" and evse.transaction)
        if is_default:
            amps = self._risen.get(key) or (self.floors[key].amps if key in self.floors else 0)
        elif key in self.amps:
            amps = self.amps[key]
        else:
            return ZERO_AMPS
        schedule = constant(amps)
        if evse.charger.capabilities.periods == 1:
            return schedule
        if self._falls:
            safe = self.fallback_amps.get(key, 0)
            at = self._freed_at(evse) if safe > amps and not is_default else capacity.until
            schedule = then(schedule, at, constant(min(safe, amps) if is_default and not evse.config.is_bay else safe))
        return then(schedule, capacity.offline_from, self._offline.get(key, ZERO_AMPS))

    def allocate(
        self,
        cars: list[Car],
        limits: Mapping[CircuitPhase, float],
        more_floors: Mapping[int, GuaranteedCurrent] | None = None,
    ) -> tuple[dict[int, float], AvailableCurrent]:
        floors, site = self.floors | dict(more_floors or {}), self._site
        policy = planned if site.policy in PLANNED else POLICIES[site.policy]
        return allocate_above(floors, cars, limits, policy, site.turn_seconds)

    def steers(self, key: int) -> bool:
        return key in self._among

    def is_idle(self, key: int) -> bool:
        """It takes nothing, and is owed no offer."""
        demand, car = self._among[key].demand, self.cars[key]
        return demand.idle and not (demand.asleep or car.level or car.never_pause or key in self.floors)

    def _share_now(self, now: Moment) -> tuple[dict[int, float], AvailableCurrent]:
        resting = [car for key, car in self.cars.items() if self.is_idle(key)]
        active = [car for key, car in self.cars.items() if not self.is_idle(key)]
        amps, left = self.allocate(active, self.limits)
        resting.sort(key=lambda car: self._among[car.key].demand.estimate_time)
        whole = AvailableCurrent(self.limits)
        probe = next((car for car in resting if car.min_amps <= min(car.max_amps, whole.free(car.lines))), None)
        rested = now.monotonic - self._among[probe.key].demand.estimate_time if probe else 0
        if probe and rested > _PROBE_SECONDS and left.free(probe.lines) < probe.min_amps:
            tried, tried_left = self.allocate(
                active, self.limits, {probe.key: GuaranteedCurrent(probe.lines, probe.min_amps)}
            )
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
            evse = self._among[key]
            takes_more = evse.demand.uses_amps is not None or evse.charger.capabilities.tenths
            if self.amps[key] and takes_more and not is_held(car):
                most = min(max_usable_amps(evse), self._caps.get(key, math.inf))
                free = min(self.left.left[line] for line in car.lines)
                more = round_down(max(0.0, min(most - self.amps[key], free)), tenths=evse.charger.capabilities.tenths)
                self.amps[key] = round(self.amps[key] + more, 1)
                self.left.take(car.lines, more)

    def _floors(self, now: Moment) -> dict[int, GuaranteedCurrent]:
        """A bay that cannot rise by itself holds its whole part at all times."""
        among, parts = self._among, self._fallback.emergency_amps
        whole = {
            k: parts[k]
            for k in parts
            if k in among and among[k].config.is_bay and among[k].charger.capabilities.periods == 1
        }
        floors = reserved_currents(among.values(), self._headroom.min_free(), whole)
        room = AvailableCurrent(self.limits)
        for key, floor in floors.items():
            room.take(floor.lines, 0 if key in self.cars and self.cars[key].level else floor.amps)
        startable = filter(self._fallback.can_hold_a_start, among.values())
        return floors | start_reserves(startable, self.cars, room, now.monotonic)

    def _cap_the_timeless(self) -> dict[int, int]:
        """A charger that cannot fall by itself gets no more than is safe for ever."""
        single_period = [key for key in self.cars if self._among[key].charger.capabilities.periods == 1]
        if not single_period or (until := self._capacity.until) is None:
            return {}
        worst_case, floors = self._headroom.min_free(until), self._fallback.floors()
        if (
            all(worst_case[line] >= amps for line, amps in self.limits.items())
            and floors.items() <= self.floors.items()
        ):
            return {}
        amps, _ = self.allocate([*self.cars.values()], worst_case, floors)
        return {key: int(amps[key]) for key in single_period}

    def _bays_in_nobodys_way(self) -> dict[int, float]:
        """These hold their whole part already, which spares their chargers the renewals that put off its rise."""
        risen, room = {}, AvailableCurrent(self.left.left)
        for key in self._fallback.emergency_amps:
            if (evse := self._among.get(key)) and evse.config.is_bay and key in self.floors:
                part, used = self.fallback_amps.get(key, 0), self.cars[key].lines if key in self.cars else ()
                more = {n: part - (self.amps[key] if n in used else self.floors[key].amps) for n in evse.lines}
                if part > self.floors[key].amps and all(amps <= max(0, room.left[n]) for n, amps in more.items()):
                    risen[key] = part
                    for line, amps in more.items():
                        room.take([line], max(0, amps))
        return risen

    def _freed_at(self, evse: EvseState) -> datetime | None:
        """When the chargers that we cannot reach will have fallen. Each renewal would otherwise put its rise off."""
        until, free = self._capacity.until, self._headroom.free(evse.lines)
        # Less becomes free when an offline bay rises, which is no reason to wait.
        falls = [new.start for old, new in pairwise(free) if new.amps > old.amps and until and new.start < until]
        return falls[-1] if falls and evse.is_emergency else until
