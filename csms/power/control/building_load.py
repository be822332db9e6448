"""The building's own load: what its meter shows, less the cars that the meter is known to see."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from csms.power.compliance.monitor import ComplianceMonitor
from csms.power.control.meter_coverage import MIN_MOVE_AMPS, Coverage, MeterCoverage
from csms.power.evse.limit_range import min_usable_amps
from csms.power.evse.measured_current import ChargerUsage, MeasuredCurrent
from csms.power.evse.state import EvseState
from csms.power.model.circuits import PHASES, CircuitConfig, MeterConfig
from csms.power.model.time import Moment

# A load counts for this long after it has gone, so that cars do not chase a thermostat.
_CALM_SECONDS = 30


class _Load(NamedTuple):
    monotonic: float
    amps: list[float]  # by phase


class BuildingLoad:
    """Behind one meter."""

    def __init__(self, circuit_id: int, meter: MeterConfig) -> None:
        self._circuit_id, self.meter = circuit_id, meter
        self._loads: deque[_Load] = deque()
        self._check = MeterCoverage()
        self._probes: dict[int, int] = {}

    @property
    def stale_time(self) -> float:
        return self._loads[-1].monotonic + self.meter.stale_seconds if self._loads else -math.inf

    def amps(self, monotonic: float) -> list[float]:
        """What is kept for it on each phase, with the margin."""
        recent = [load.amps for load in self._loads] or [[-math.inf] * 3]
        least = self.meter.worst_amps if monotonic >= self.stale_time else 0
        return [math.ceil(max(least, max(amps) + self.meter.margin_amps)) for amps in zip(*recent, strict=True)]

    def is_above(self, evse: EvseState) -> bool:
        """Whether the meter should see it."""
        return self.meter.includes_cars and any(circuit == self._circuit_id for circuit, _ in evse.lines)

    def coverage(self, evse: EvseState) -> Coverage:
        if self._pairing(evse) in evse.charger.capabilities.seen_by_meters:
            self._check.remember(evse.config.charger.id)
        return self._check.coverage(evse.config.charger.id)

    def read(self, totals: Sequence[float], monitored: list[tuple[EvseState, ComplianceMonitor]], now: Moment) -> None:
        monitored = [(evse, monitor) for evse, monitor in monitored if self.is_above(evse)]
        former = self._loads[-1].amps if now.monotonic < self.stale_time else [self.meter.worst_amps] * 3
        if self._check.read(sum(totals), _uses(monitored, now), now.monotonic):
            self._loads.clear()  # those counted cars as building
        least, most, is_doubtful = self._cars(monitored, now)
        amps = [
            # Cars are read less often than the building, so a change that they can explain is put down to them.
            max(self.meter.worst_amps * is_doubtful, total - high, min(before, total - low))
            for total, before, low, high in zip(totals, former, least, most, strict=True)
        ]
        self._loads.append(_Load(now.monotonic, amps))
        while self._loads[0].monotonic < now.monotonic - _CALM_SECONDS:
            self._loads.popleft()
        probed = self._check.probed(now.monotonic)
        earlier, self._probes = self._probes, {}
        for evse, monitor in monitored if probed else ():
            key = evse.config.id
            if self.coverage(evse) == "unknown" and evse.config.session and (key in earlier or not earlier):
                # The others stay as they are, or their rise would hide the fall.
                lower = (
                    _probe_amps(evse, monitor.draw(now)) if evse.config.charger.id in probed else int(evse.target_amps)
                )
                self._probes[key] = earlier.get(key, lower)

    def probes(self, monotonic: float) -> dict[int, int]:
        """Lower limits for a moment, by EVSE, so that the meter can show whether it sees their cars."""
        return self._probes if monotonic < self.stale_time else {}

    def _cars(
        self, monitored: list[tuple[EvseState, ComplianceMonitor]], now: Moment
    ) -> tuple[list[float], list[float], bool]:
        """The least and the most of the reading that may be cars, by phase, and whether it can never be told."""
        least, most, is_doubtful = [0.0] * 3, [0.0] * 3, False
        for evse, monitor in monitored:
            coverage, pairing, known = (
                self.coverage(evse),
                self._pairing(evse),
                evse.charger.capabilities.seen_by_meters,
            )
            if (coverage == "seen") != (pairing in known):
                evse.charger.learn(seen_by_meters=tuple(sorted({*known} ^ {pairing})))
            is_silent = coverage == "unknown" and evse.config.charger.online and monitor.is_silent(now)
            is_doubtful |= is_silent
            if coverage == "seen" or is_silent or self._check.may_explain_a_rise(evse.config.charger.id, now.monotonic):
                ranges = monitor.drawing(now)
                for phase in PHASES:
                    if (self._circuit_id, phase) in evse.lines:
                        least[phase - 1] += ranges[phase][0] * (coverage == "seen")
                        most[phase - 1] += ranges[phase][1]
        return least, most, is_doubtful

    def _pairing(self, evse: EvseState) -> str:
        """Another meter, or another place in the wiring, has to be checked anew."""
        return f"{self.meter.number}/{evse.config.circuit_id}"


def buildings_of(circuits: Sequence[CircuitConfig], known: dict[int, BuildingLoad]) -> dict[int, BuildingLoad]:
    """By circuit. One keeps its readings until its meter is set anew."""
    return {
        c.id: known[c.id] if c.id in known and known[c.id].meter == c.meter else BuildingLoad(c.id, c.meter)
        for c in circuits
        if c.meter
    }


def _probe_amps(evse: EvseState, draw: MeasuredCurrent | None) -> int:
    """Its least current, or a pause if that is too small a step."""
    capabilities, least = evse.charger.capabilities, min_usable_amps(evse)
    if draw and (draw.total or draw.min_amps) * (1 - least / max(draw.min_amps, least)) > MIN_MOVE_AMPS + 1:
        return least
    return least if capabilities.never_pause or capabilities.ends_at_zero else 0


def _uses(monitored: list[tuple[EvseState, ComplianceMonitor]], now: Moment) -> dict[int, ChargerUsage]:
    """By charger. One that cannot tell is left out, and so passes for a part of the building."""
    uses: dict[int, ChargerUsage] = {}
    for evse, monitor in monitored:
        if evse.config.charger.online and not monitor.is_silent(now):
            key, own = evse.config.charger.id, monitor.use(now)
            other = uses.get(key, ChargerUsage(0, 0, math.inf))
            amps = None if own.amps is None or other.amps is None else own.amps + other.amps
            uses[key] = ChargerUsage(amps, own.limit_amps + other.limit_amps, min(own.read_time, other.read_time))
    return uses
