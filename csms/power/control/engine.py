"""The controller's decisions, with no I/O: from facts, readings and answers to orders."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from csms.fleet.commands import Schedule
from csms.power.compliance.monitor import ComplianceMonitor
from csms.power.control.capacity import CapacityTracker
from csms.power.control.fuse_rule import RAISE_INTERVAL_SECONDS, LimitChange, OverloadGuard
from csms.power.control.offline_sharing import OfflineShares
from csms.power.control.policy_input import PolicyInput
from csms.power.control.targets import Targets
from csms.power.evse.state import EvseState
from csms.power.model.capabilities import ChargerState
from csms.power.model.circuits import CircuitConfig, CircuitPhase, CircuitTree
from csms.power.model.schedule import ZERO_AMPS, amps_at, constant, exceeds, from_instant, highest, lowest
from csms.power.model.site_config import Purpose, SiteConfig, StoredLimit
from csms.power.model.time import Moment
from csms.power.planning.tracker import PlanTracker
from csms.sessions.energy.points import Reading

# How long a measured overload may last before a charger that will not come down is stopped.
_OVERLOAD_SECONDS = 30


class ControlEngine:
    def __init__(self, *, observing: bool = False) -> None:
        self.observing, self.site, self.capacity = observing, SiteConfig(), CapacityTracker()
        self.circuits: dict[int, CircuitConfig] = {}
        self.chargers: dict[int, ChargerState] = {}
        self.evses: dict[int, EvseState] = {}
        self.monitors: dict[int, ComplianceMonitor] = {}
        self.targets: Targets | None = None  # those of the latest step
        self.plans = PlanTracker()
        self._guard, self._cars, self._sharing = OverloadGuard(), PolicyInput(self.plans), OfflineShares()
        self._overloaded_since: dict[CircuitPhase, float] = {}
        self._renewal_time = math.inf

    def update(self, site: SiteConfig, stored: Iterable[StoredLimit], now: Moment) -> None:
        """`stored` matters only for EVSEs that are new to us."""
        same_circuits = site.circuits == self.site.circuits
        self.site, tree = site, CircuitTree(site.circuits)
        self.circuits = {circuit.id: circuit for circuit in site.circuits}
        self.capacity.update(site)
        stored_by_evse: dict[int, dict[Purpose, StoredLimit]] = defaultdict(dict)
        for limit in stored:
            stored_by_evse[limit.evse_id][limit.purpose] = limit
        chargers, evses, monitors = self.chargers, self.evses, self.monitors
        self.chargers, self.evses, self.monitors = {}, {}, {}
        for config in site.evses:
            key, charger_id = config.id, config.charger.id
            charger = self.chargers.get(charger_id) or chargers.get(charger_id) or ChargerState(config.charger)
            if same_circuits and (evse := evses.get(key)) and evse.config is config:
                self.chargers[charger_id], self.evses[key], self.monitors[key] = charger, evse, monitors[key]
                continue
            charger.update(config.charger)
            evse = evses.get(key) or EvseState(config, charger, stored_by_evse[key], now)
            monitor, demand = (
                monitors.get(key) or ComplianceMonitor(evse, obeys_us=not self.observing),
                evse.demand,
            )
            if key not in monitors:
                monitor.took_over(stored_by_evse[key], now)
            elif evse.config.charger.online and not config.charger.online:
                monitor.lost_touch(now)
            evse.update(config, tree, now)
            if evse.demand is not demand:
                monitor.new_car()
            self.chargers[charger_id], self.evses[key], self.monitors[key] = charger, evse, monitor

    def measured(self, evse_id: int, reading: Reading, now: Moment) -> bool:
        """Say whether it shows something new."""
        return self.monitors[evse_id].measured(reading, self.site.voltage, now)

    def building_measured(self, circuit_id: int, amps: Sequence[float], now: Moment) -> bool:
        """Say whether it shows something new."""
        if (building := self.capacity.buildings.get(circuit_id)) is None:
            return False
        before = building.amps(now.monotonic), building.probes(now.monotonic)
        building.read(amps, self._monitored(self.powered(now)), now)
        return (building.amps(now.monotonic), building.probes(now.monotonic)) != before

    def _monitored(self, evses: list[EvseState]) -> list[tuple[EvseState, ComplianceMonitor]]:
        return [(evse, self.monitors[evse.config.id]) for evse in evses]

    def drawing(self, now: Moment) -> dict[CircuitPhase, tuple[float, float]]:
        """The least and the most that cars are likely to be drawing on each line."""
        totals: dict[CircuitPhase, tuple[float, float]] = defaultdict(lambda: (0, 0))
        for evse in self.powered(now):
            ranges = self.monitors[evse.config.id].drawing(now)
            for line in evse.lines:
                (low, high), (more_low, more_high) = totals[line], ranges[line[1]]
                totals[line] = low + more_low, high + more_high
        return totals

    def powered(self, now: Moment) -> list[EvseState]:
        """With their loads brought up to date."""
        evses = [evse for evse in self.evses.values() if evse.config.charger.powered]
        for evse in evses:
            evse.refresh(now)
        return evses

    def step(self, now: Moment) -> list[LimitChange]:
        """The orders that are due. They count as sent from here on, until each is answered."""
        powered, capacity = self.powered(now), self.capacity.at(now)
        controllable = {evse.config.id: evse for evse in powered if evse.is_controllable(now)}
        cars = self._cars.at(self._monitored(powered), self.site, now)
        self.targets = targets = Targets(self.site, powered, controllable, cars, capacity, self._sharing, now)
        wanted = {(key, p): targets.wanted(evse, p) for key, evse in controllable.items() for p, _ in evse.profiles()}
        settling = any(
            exceeds(profile.max_draw(now), wanted[key, purpose])
            for key, evse in controllable.items()
            for purpose, profile in evse.profiles()
        )
        reachable = {e.config.id: e for e in powered if e.config.charger.online and e.config.charger.control != "none"}
        if len(reachable) > len(controllable):
            ideal = Targets(self.site, powered, reachable, cars, capacity, self._sharing, now)
            for key in reachable.keys() - controllable.keys():
                evse = reachable[key]
                for purpose, profile in evse.profiles():
                    wanted[key, purpose] = _within_its_load(evse, ideal.wanted(evse, purpose), targets)
                    if evse.test_limit is not None:
                        wanted[key, purpose] = (
                            from_instant(evse.test_limit, now.at) if profile is evse.active_profile else ZERO_AMPS
                        )
        for key, evse in controllable.items():
            evse.set_targets(targets.amps.get(key, 0), targets.fallback_amps.get(key, 0), now)

        headroom, changes = capacity.headroom(), []
        headroom.take_all(part for evse in powered for part in evse.load.parts())
        self._renewal_time = (
            now.monotonic + (capacity.renewed_at - now.at).total_seconds() if capacity.renewed_at else math.inf
        )
        for evse in sorted(reachable.values(), key=lambda evse: evse.level):
            for purpose, profile in evse.profiles():
                schedule = wanted[evse.config.id, purpose]
                if change := self._guard.next_change(evse, profile, schedule, headroom, now, settling=settling):
                    changes.append(change)
        return changes

    def to_stop(self, now: Moment) -> list[EvseState]:
        """The last resort, since a stopped car may not start again: meters show an overload that limits do not cure."""
        evses = [evse for evse in self.evses.values() if evse.config.session and evse.config.charger.online]
        uncontrollable = [e for e in evses if not e.is_controllable(now) or not e.charger.capabilities.pauses]
        if self.observing or not uncontrollable:
            self._overloaded_since = {}
            return []
        present, drawing = self.capacity.at(now).present, self.drawing(now)
        drawn = {
            e: draw.min_amps
            for e in uncontrollable
            if (draw := self.monitors[e.config.id].draw(now)) and draw.min_amps > 3
        }
        # Where the wiring is unknown, a car's current cannot be placed, but one alone may be too much for any phase.
        overloaded = {line for line, (low, _) in drawing.items() if low > present[line] + 1}
        overloaded |= {line for e, amps in drawn.items() for line in e.load.used_lines if amps > present[line] + 1}
        self._overloaded_since = {line: self._overloaded_since.get(line, now.monotonic) for line in overloaded}
        persistent = {
            line for line, monotonic in self._overloaded_since.items() if now.monotonic >= monotonic + _OVERLOAD_SECONDS
        }
        culprits = [evse for evse in drawn if not persistent.isdisjoint(evse.load.used_lines)]
        if not culprits:
            return []
        self._overloaded_since = dict.fromkeys(overloaded, now.monotonic)  # one at a time
        return [max(culprits, key=lambda evse: (evse.level, drawn[evse]))]

    def seconds_until_due(self, now: Moment) -> float:
        """When `step` could decide otherwise although nothing has happened. Slower changes wait for a routine step."""
        ticks = [math.inf, self._renewal_time + 0.001, *self.capacity.timers()]
        for evse in self.evses.values():
            ticks.append(evse.raise_time + RAISE_INTERVAL_SECONDS)
            for _, profile in evse.profiles():
                ticks += profile.timers()
        return min(monotonic for monotonic in ticks if monotonic > now.monotonic) - now.monotonic

    def to_store(self, now: Moment) -> Iterator[StoredLimit]:
        for evse in self.evses.values():
            if evse.config.charger.powered:
                yield from evse.to_store(now)


def allotted_amps(evses: Iterable[EvseState], now: Moment) -> dict[CircuitPhase, float]:
    """The most that their cars may be drawing on each line."""
    totals: dict[CircuitPhase, float] = defaultdict(float)
    for evse in evses:
        load = evse.load
        for lines, schedule in ((load.used_lines, load.on_used), (load.other_lines, load.on_others)):
            amps = amps_at(schedule, now.at)
            for line in lines:
                totals[line] += amps
    return totals


def _within_its_load(evse: EvseState, ideal: Schedule, targets: Targets) -> Schedule:
    """One that refuses or is silent is still asked for the share that it would have, but never for more than it may
    hold already: it could take that current and not give it back.
    """
    load, excess = evse.load.on_used, -targets.left.free(evse.load.used_lines)
    if excess > 0:
        load = lowest(load, constant(load[0].amps - excess))
    return lowest(ideal, highest(load, constant(0)))
