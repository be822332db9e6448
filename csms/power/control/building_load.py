"""The building's own load: what its meter shows, less the cars that the meter is known to see."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from csms.power.compliance.draw_tracker import ChargerUsage, DrawTracker
from csms.power.control.meter_coverage import MIN_MOVE_AMPS, Coverage, MeterCoverage
from csms.power.evse.limit_range import min_usable_amps
from csms.power.evse.measured_current import MeasuredCurrent
from csms.power.evse.state import EvseState
from csms.power.model.circuits import MeterConfig
from csms.power.model.time import Moment

_HOLD_SECONDS = 30  # a load counts for this long after it has gone, so that cars do not chase a thermostat


class MeterSample(NamedTuple):
    """One reading of the meter, and the part of it that counts as the building's."""

    time: float
    amps: list[float]  # by phase
    totals: Sequence[float]  # as the meter showed them


class BuildingLoad:
    """The load of all but the cars behind one meter."""

    def __init__(self, circuit_id: int, meter: MeterConfig) -> None:
        self._circuit_id, self.meter = circuit_id, meter
        self._samples: deque[MeterSample] = deque()
        self._coverage = MeterCoverage()
        self._probes: dict[int, int] = {}

    @property
    def stale_time(self) -> float:
        """When its latest reading is too old, so that the worst case counts."""
        return self._samples[-1].time + self.meter.stale_seconds if self._samples else -math.inf

    def latest(self, monotonic: float) -> MeterSample | None:
        """Return its latest reading, unless that is too old."""
        return self._samples[-1] if monotonic < self.stale_time else None

    def amps(self, monotonic: float) -> list[float]:
        """Return what is kept for it on each phase, with the margin."""
        recent = [sample.amps for sample in self._samples] or [[-math.inf] * 3]
        min_amps = self.meter.worst_amps if monotonic >= self.stale_time else 0
        return [math.ceil(max(min_amps, max(amps) + self.meter.margin_amps)) for amps in zip(*recent, strict=True)]

    def is_above(self, evse: EvseState) -> bool:
        """Tell whether the meter should see an EVSE, by the wiring and the operator's word."""
        return self.meter.includes_cars and any(circuit == self._circuit_id for circuit, _ in evse.lines)

    def coverage(self, evse: EvseState) -> Coverage:
        """Tell whether the meter has been found to see an EVSE."""
        if self._pairing(evse) in evse.charger.capabilities.seen_by_meters:
            self._coverage.remember(evse.config.charger.id)
        return self._coverage.coverage(evse.config.charger.id)

    def read(self, totals: Sequence[float], draws: list[DrawTracker], now: Moment) -> None:
        """Take in the meter's amps on each phase, and subtract what the site's cars explain."""
        draws = [draw for draw in draws if self.is_above(draw.evse)]
        former = self._samples[-1].amps if now.monotonic < self.stale_time else [self.meter.worst_amps] * 3
        if self._coverage.read(sum(totals), _usages(draws, now), now.monotonic):
            self._samples.clear()  # those counted cars as building
        min_cars, max_cars, is_doubtful = self._cars(draws, now)
        amps = [
            # Cars are read less often than the building, so a change that they can explain is put down to them.
            max(self.meter.worst_amps * is_doubtful, total - high, min(before, total - low))
            for total, before, low, high in zip(totals, former, min_cars, max_cars, strict=True)
        ]
        self._samples.append(MeterSample(now.monotonic, amps, totals))
        while self._samples[0].time < now.monotonic - _HOLD_SECONDS:
            self._samples.popleft()
        probed, earlier, self._probes = self._coverage.chargers_to_probe(now.monotonic), self._probes, {}
        for draw in draws if probed else ():
            if self.coverage(evse := draw.evse) == "unknown" and evse.session and (evse.id in earlier or not earlier):
                # The others stay as they are, or their rise would hide the fall.
                limit = _probe_amps(evse, draw.latest(now)) if evse.config.charger.id in probed else evse.target_amps
                self._probes[evse.id] = earlier.get(evse.id, int(limit))

    def probes(self, monotonic: float) -> dict[int, int]:
        """Return lower limits for a moment, by EVSE, so that the meter can show whether it sees their cars."""
        return self._probes if monotonic < self.stale_time else {}

    def _cars(self, draws: list[DrawTracker], now: Moment) -> tuple[list[float], list[float], bool]:
        """Return the bounds of the cars' part of the reading, by phase, and whether a silent charger hides it."""
        low, high, is_doubtful = [0.0] * 3, [0.0] * 3, False
        for draw in draws:
            evse, charger = draw.evse, draw.evse.config.charger
            coverage, pairing = self.coverage(evse), self._pairing(evse)
            known = evse.charger.capabilities.seen_by_meters
            if (coverage == "seen") != (pairing in known):
                evse.charger.learn(seen_by_meters=tuple(sorted({*known} ^ {pairing})))
            is_silent = coverage == "unknown" and charger.online and draw.is_silent(now)
            is_doubtful |= is_silent
            if coverage == "seen" or is_silent or self._coverage.may_explain_rise(charger.id, now.monotonic):
                for phase, (min_amps, max_amps) in draw.by_phase(now).items():
                    if (self._circuit_id, phase) in evse.lines:
                        low[phase - 1] += min_amps * (coverage == "seen")
                        high[phase - 1] += max_amps
        return low, high, is_doubtful

    def _pairing(self, evse: EvseState) -> str:
        """Return the key in `seen_by_meters`. Another meter, or another place in the wiring, is checked anew."""
        return f"{self.meter.number}/{evse.config.circuit_id}"


def _probe_amps(evse: EvseState, draw: MeasuredCurrent | None) -> int:
    """Return the limit for a probe: its minimum current, or a pause if that is too small a step."""
    capabilities, min_amps = evse.charger.capabilities, min_usable_amps(evse)
    if draw and (draw.total or draw.min_amps) * (1 - min_amps / max(draw.min_amps, min_amps)) > MIN_MOVE_AMPS + 1:
        return min_amps
    return min_amps if capabilities.never_pause or capabilities.ends_at_zero else 0


def _usages(draws: list[DrawTracker], now: Moment) -> dict[int, ChargerUsage]:
    """Add up the EVSEs of each charger. One that cannot tell is left out, and so passes for a part of the building."""
    usages: dict[int, ChargerUsage] = {}
    for draw in draws:
        if (charger := draw.evse.config.charger).online and not draw.is_silent(now):
            own, rest = draw.usage(now), usages.get(charger.id, ChargerUsage())
            amps = None if own.amps is None or rest.amps is None else own.amps + rest.amps
            limit_amps, read_time = own.limit_amps + rest.limit_amps, min(own.read_time, rest.read_time)
            usages[charger.id] = ChargerUsage(amps, limit_amps, read_time)
    return usages
