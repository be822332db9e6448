"""The building's own load: what its meter shows, less the cars that the meter is known to see."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from csms.power.compliance.monitor import ComplianceMonitor
from csms.power.control.meter_coverage import MIN_MOVE_AMPS, MeterCoverage, Sight
from csms.power.evse.limit_range import least_amps
from csms.power.evse.measured_current import ChargerUsage, MeasuredCurrent
from csms.power.evse.state import EvseState
from csms.power.model.circuits import PHASES, CircuitConfig, MeterConfig
from csms.power.model.time import Moment

# A load counts for this long after it has gone, so that cars do not chase a thermostat.
_CALM_SECONDS = 30


class _Load(NamedTuple):
    tick: float
    amps: list[float]  # by phase


class BuildingLoad:
    """Behind one meter."""

    def __init__(self, circuit_id: int, meter: MeterConfig) -> None:
        self._circuit_id, self.meter = circuit_id, meter
        self._loads: deque[_Load] = deque()
        self._check = MeterCoverage()
        self._probes: dict[int, int] = {}

    @property
    def stale_tick(self) -> float:
        return self._loads[-1].tick + self.meter.stale_seconds if self._loads else -math.inf

    def amps(self, tick: float) -> list[float]:
        """What is kept for it on each phase, with the margin."""
        recent = [load.amps for load in self._loads] or [[-math.inf] * 3]
        least = self.meter.worst_amps if tick >= self.stale_tick else 0
        return [math.ceil(max(least, max(amps) + self.meter.margin_amps)) for amps in zip(*recent, strict=True)]

    def is_above(self, outlet: EvseState) -> bool:
        """Whether the meter should see it."""
        return self.meter.includes_cars and any(circuit == self._circuit_id for circuit, _ in outlet.lines)

    def sight(self, outlet: EvseState) -> Sight:
        if self._pairing(outlet) in outlet.charger.habits.seen_by_meters:
            self._check.remember(outlet.facts.charger.id)
        return self._check.sight(outlet.facts.charger.id)

    def read(self, totals: Sequence[float], watched: list[tuple[EvseState, ComplianceMonitor]], now: Moment) -> None:
        watched = [(outlet, watch) for outlet, watch in watched if self.is_above(outlet)]
        former = self._loads[-1].amps if now.tick < self.stale_tick else [self.meter.worst_amps] * 3
        if self._check.read(sum(totals), _uses(watched, now), now.tick):
            self._loads.clear()  # those counted cars as building
        least, most, is_doubtful = self._cars(watched, now)
        amps = [
            # Cars are read less often than the building, so a change that they can explain is put down to them.
            max(self.meter.worst_amps * is_doubtful, total - high, min(before, total - low))
            for total, before, low, high in zip(totals, former, least, most, strict=True)
        ]
        self._loads.append(_Load(now.tick, amps))
        while self._loads[0].tick < now.tick - _CALM_SECONDS:
            self._loads.popleft()
        probed = self._check.probed(now.tick)
        earlier, self._probes = self._probes, {}
        for outlet, watch in watched if probed else ():
            key = outlet.facts.id
            if self.sight(outlet) == "unknown" and outlet.facts.session and (key in earlier or not earlier):
                # The others stay as they are, or their rise would hide the fall.
                lower = _probe_amps(outlet, watch.draw(now)) if outlet.facts.charger.id in probed else int(outlet.share)
                self._probes[key] = earlier.get(key, lower)

    def probes(self, tick: float) -> dict[int, int]:
        """Lower limits for a moment, by EVSE, so that the meter can show whether it sees their cars."""
        return self._probes if tick < self.stale_tick else {}

    def _cars(
        self, watched: list[tuple[EvseState, ComplianceMonitor]], now: Moment
    ) -> tuple[list[float], list[float], bool]:
        """The least and the most of the reading that may be cars, by phase, and whether it can never be told."""
        least, most, is_doubtful = [0.0] * 3, [0.0] * 3, False
        for outlet, watch in watched:
            sight, pairing, known = self.sight(outlet), self._pairing(outlet), outlet.charger.habits.seen_by_meters
            if (sight == "seen") != (pairing in known):
                outlet.charger.learn(seen_by_meters=tuple(sorted({*known} ^ {pairing})))
            is_mute = sight == "unknown" and outlet.facts.charger.online and watch.is_mute(now)
            is_doubtful |= is_mute
            if sight == "seen" or is_mute or self._check.may_explain_a_rise(outlet.facts.charger.id, now.tick):
                ranges = watch.drawing(now)
                for phase in PHASES:
                    if (self._circuit_id, phase) in outlet.lines:
                        least[phase - 1] += ranges[phase][0] * (sight == "seen")
                        most[phase - 1] += ranges[phase][1]
        return least, most, is_doubtful

    def _pairing(self, outlet: EvseState) -> str:
        """Another meter, or another place in the wiring, has to be checked anew."""
        return f"{self.meter.number}/{outlet.facts.circuit_id}"


def buildings_of(circuits: Sequence[CircuitConfig], known: dict[int, BuildingLoad]) -> dict[int, BuildingLoad]:
    """By circuit. One keeps its readings until its meter is set anew."""
    return {
        c.id: known[c.id] if c.id in known and known[c.id].meter == c.meter else BuildingLoad(c.id, c.meter)
        for c in circuits
        if c.meter
    }


def _probe_amps(outlet: EvseState, draw: MeasuredCurrent | None) -> int:
    """Its least current, or a pause if that is too small a step."""
    habits, least = outlet.charger.habits, least_amps(outlet)
    if draw and (draw.total or draw.least) * (1 - least / max(draw.least, least)) > MIN_MOVE_AMPS + 1:
        return least
    return least if habits.never_pause or habits.ends_at_zero else 0


def _uses(watched: list[tuple[EvseState, ComplianceMonitor]], now: Moment) -> dict[int, ChargerUsage]:
    """By charger. One that cannot tell is left out, and so passes for a part of the building."""
    uses: dict[int, ChargerUsage] = {}
    for outlet, watch in watched:
        if outlet.facts.charger.online and not watch.is_mute(now):
            key, own = outlet.facts.charger.id, watch.use(now)
            other = uses.get(key, ChargerUsage(0, 0, math.inf))
            amps = None if own.amps is None or other.amps is None else own.amps + other.amps
            uses[key] = ChargerUsage(amps, own.limit_amps + other.limit_amps, min(own.read_tick, other.read_tick))
    return uses
