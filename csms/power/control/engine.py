"""The controller's decisions, with no I/O: from facts, readings and answers to orders."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from csms.fleet.commands import Schedule
from csms.power.compliance.monitor import ComplianceMonitor
from csms.power.control.capacity import CapacityTracker
from csms.power.control.offline_sharing import OfflineShares
from csms.power.control.overload_guard import RAISE_INTERVAL_SECONDS, LimitChange, OverloadGuard
from csms.power.control.policy_input import PolicyInput
from csms.power.control.targets import Targets
from csms.power.evse.state import EvseState
from csms.power.model.capabilities import ChargerState
from csms.power.model.circuits import CircuitConfig, CircuitPhase, CircuitTree
from csms.power.model.schedule import NOTHING, amps_at, constant, exceeds, highest, lowest, since
from csms.power.model.site_config import Purpose, SiteConfig, StoredLimit
from csms.power.model.time import Moment
from csms.power.planning.tracker import PlanTracker
from csms.sessions.energy.points import Reading

# How long a measured overload may last before a charger that will not come down is stopped.
_OVERLOAD_SECONDS = 30


class ControlEngine:
    def __init__(self, *, observing: bool = False) -> None:
        self.observing, self.site, self.supply = observing, SiteConfig(), CapacityTracker()
        self.circuits: dict[int, CircuitConfig] = {}
        self.chargers: dict[int, ChargerState] = {}
        self.outlets: dict[int, EvseState] = {}
        self.watches: dict[int, ComplianceMonitor] = {}
        self.shares: Targets | None = None  # those of the latest step
        self.courses = PlanTracker()
        self._guard, self._cars, self._sharing = OverloadGuard(), PolicyInput(self.courses), OfflineShares()
        self._overloaded_since: dict[CircuitPhase, float] = {}
        self._renewal_tick = math.inf

    def update(self, site: SiteConfig, stored: Iterable[StoredLimit], now: Moment) -> None:
        """`stored` matters only for EVSEs that are new to us."""
        same_wiring = site.circuits == self.site.circuits
        self.site, wiring = site, CircuitTree(site.circuits)
        self.circuits = {circuit.id: circuit for circuit in site.circuits}
        self.supply.update(site)
        stored_by_evse: dict[int, dict[Purpose, StoredLimit]] = defaultdict(dict)
        for limit in stored:
            stored_by_evse[limit.evse_id][limit.purpose] = limit
        chargers, outlets, watches = self.chargers, self.outlets, self.watches
        self.chargers, self.outlets, self.watches = {}, {}, {}
        for facts in site.evses:
            key, charger_id = facts.id, facts.charger.id
            charger = self.chargers.get(charger_id) or chargers.get(charger_id) or ChargerState(facts.charger)
            if same_wiring and (outlet := outlets.get(key)) and outlet.facts is facts:
                self.chargers[charger_id], self.outlets[key], self.watches[key] = charger, outlet, watches[key]
                continue
            charger.update(facts.charger)
            outlet = outlets.get(key) or EvseState(facts, charger, stored_by_evse[key], now)
            watch, appetite = (
                watches.get(key) or ComplianceMonitor(outlet, obeys_us=not self.observing),
                outlet.appetite,
            )
            if key not in watches:
                watch.took_over(stored_by_evse[key], now)
            elif outlet.facts.charger.online and not facts.charger.online:
                watch.lost_touch(now)
            outlet.update(facts, wiring, now)
            if outlet.appetite is not appetite:
                watch.new_car()
            self.chargers[charger_id], self.outlets[key], self.watches[key] = charger, outlet, watch

    def measured(self, evse_id: int, reading: Reading, now: Moment) -> bool:
        """Say whether it shows something new."""
        return self.watches[evse_id].measured(reading, self.site.voltage, now)

    def building_measured(self, circuit_id: int, amps: Sequence[float], now: Moment) -> bool:
        """Say whether it shows something new."""
        if (building := self.supply.buildings.get(circuit_id)) is None:
            return False
        before = building.amps(now.tick), building.probes(now.tick)
        building.read(amps, self._watched(self.powered(now)), now)
        return (building.amps(now.tick), building.probes(now.tick)) != before

    def _watched(self, outlets: list[EvseState]) -> list[tuple[EvseState, ComplianceMonitor]]:
        return [(outlet, self.watches[outlet.facts.id]) for outlet in outlets]

    def drawing(self, now: Moment) -> dict[CircuitPhase, tuple[float, float]]:
        """The least and the most that cars are likely to be drawing on each line."""
        totals: dict[CircuitPhase, tuple[float, float]] = defaultdict(lambda: (0, 0))
        for outlet in self.powered(now):
            ranges = self.watches[outlet.facts.id].drawing(now)
            for line in outlet.lines:
                (low, high), (more_low, more_high) = totals[line], ranges[line[1]]
                totals[line] = low + more_low, high + more_high
        return totals

    def powered(self, now: Moment) -> list[EvseState]:
        """With their loads brought up to date."""
        outlets = [outlet for outlet in self.outlets.values() if outlet.facts.charger.powered]
        for outlet in outlets:
            outlet.refresh(now)
        return outlets

    def step(self, now: Moment) -> list[LimitChange]:
        """The orders that are due. They count as sent from here on, until each is answered."""
        powered, capacity = self.powered(now), self.supply.capacity(now)
        steerable = {outlet.facts.id: outlet for outlet in powered if outlet.steerable(now)}
        cars = self._cars.at(self._watched(powered), self.site, now)
        self.shares = shares = Targets(self.site, powered, steerable, cars, capacity, self._sharing, now)
        wanted = {(key, p): shares.wanted(outlet, p) for key, outlet in steerable.items() for p, _ in outlet.limits()}
        settling = any(
            exceeds(limit.bound(now), wanted[key, purpose])
            for key, outlet in steerable.items()
            for purpose, limit in outlet.limits()
        )
        reachable = {o.facts.id: o for o in powered if o.facts.charger.online and o.facts.charger.control != "none"}
        if len(reachable) > len(steerable):
            ideal = Targets(self.site, powered, reachable, cars, capacity, self._sharing, now)
            for key in reachable.keys() - steerable.keys():
                outlet = reachable[key]
                for purpose, limit in outlet.limits():
                    wanted[key, purpose] = _within_its_load(outlet, ideal.wanted(outlet, purpose), shares)
                    if outlet.test_limit is not None:
                        wanted[key, purpose] = since(outlet.test_limit, now.at) if limit is outlet.steered else NOTHING
        for key, outlet in steerable.items():
            outlet.give(shares.amps.get(key, 0), shares.safe_amps.get(key, 0), now)

        headroom, orders = capacity.headroom(), []
        headroom.take_all(part for outlet in powered for part in outlet.load.parts())
        self._renewal_tick = (
            now.tick + (capacity.renewed_at - now.at).total_seconds() if capacity.renewed_at else math.inf
        )
        for outlet in sorted(reachable.values(), key=lambda outlet: outlet.level):
            for purpose, limit in outlet.limits():
                schedule = wanted[outlet.facts.id, purpose]
                if order := self._guard.order(outlet, limit, schedule, headroom, now, settling=settling):
                    orders.append(order)
        return orders

    def to_stop(self, now: Moment) -> list[EvseState]:
        """The last resort, since a stopped car may not start again: meters show an overload that limits do not cure."""
        outlets = [outlet for outlet in self.outlets.values() if outlet.facts.session and outlet.facts.charger.online]
        defiant = [o for o in outlets if not o.steerable(now) or not o.charger.habits.pauses]
        if self.observing or not defiant:
            self._overloaded_since = {}
            return []
        present, drawing = self.supply.capacity(now).present, self.drawing(now)
        drawn = {o: draw.least for o in defiant if (draw := self.watches[o.facts.id].draw(now)) and draw.least > 3}
        # Where the wiring is unknown, a car's current cannot be placed, but one alone may be too much for any phase.
        overloaded = {line for line, (low, _) in drawing.items() if low > present[line] + 1}
        overloaded |= {line for o, amps in drawn.items() for line in o.load.used_lines if amps > present[line] + 1}
        self._overloaded_since = {line: self._overloaded_since.get(line, now.tick) for line in overloaded}
        lasting = {line for line, tick in self._overloaded_since.items() if now.tick >= tick + _OVERLOAD_SECONDS}
        culprits = [outlet for outlet in drawn if not lasting.isdisjoint(outlet.load.used_lines)]
        if not culprits:
            return []
        self._overloaded_since = dict.fromkeys(overloaded, now.tick)  # one at a time
        return [max(culprits, key=lambda outlet: (outlet.level, drawn[outlet]))]

    def seconds_until_due(self, now: Moment) -> float:
        """When `step` could decide otherwise although nothing has happened. Slower changes wait for a routine step."""
        ticks = [math.inf, self._renewal_tick + 0.001, *self.supply.timers()]
        for outlet in self.outlets.values():
            ticks.append(outlet.raised_tick + RAISE_INTERVAL_SECONDS)
            for _, limit in outlet.limits():
                ticks += limit.timers()
        return min(tick for tick in ticks if tick > now.tick) - now.tick

    def to_store(self, now: Moment) -> Iterator[StoredLimit]:
        for outlet in self.outlets.values():
            if outlet.facts.charger.powered:
                yield from outlet.to_store(now)


def allotted(outlets: Iterable[EvseState], now: Moment) -> dict[CircuitPhase, float]:
    """The most that their cars may be drawing on each line."""
    totals: dict[CircuitPhase, float] = defaultdict(float)
    for outlet in outlets:
        load = outlet.load
        for lines, schedule in ((load.used_lines, load.on_used), (load.other_lines, load.on_others)):
            amps = amps_at(schedule, now.at)
            for line in lines:
                totals[line] += amps
    return totals


def _within_its_load(outlet: EvseState, ideal: Schedule, shares: Targets) -> Schedule:
    """One that refuses or is silent is still asked for the share that it would have, but never for more than it may
    hold already: it could take that current and not give it back.
    """
    load, excess = outlet.load.on_used, -shares.left.free(outlet.load.used_lines)
    if excess > 0:
        load = lowest(load, constant(load[0].amps - excess))
    return lowest(ideal, highest(load, constant(0)))
