"""What each circuit has for cars: its limit at this time of the week, less the building's own load."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from csms import weekly
from csms.power.facts import SiteFacts
from csms.power.headroom import Headroom
from csms.power.held import Moment
from csms.power.schedules import constant, then
from csms.power.wiring import PHASES, Circuit, Line

# A limit is renewed at least this long before it would fall, which leaves time for a wrong clock and some retries.
_RENEWAL_LEAD = timedelta(minutes=4)
_METERED_RENEWAL = timedelta(minutes=2)
# Defaults wear a charger's flash memory.
_OFFLINE_RENEWAL, _OFFLINE_LEAD = timedelta(hours=1), timedelta(minutes=10)
# A load counts for this long after it has gone, so that cars do not chase a thermostat.
_CALM_SECONDS = 30


class Capacity(NamedTuple):
    present: dict[Line, float]
    until: datetime | None  # from then on, only `lasting` is certain; None if nothing ever changes
    lasting: dict[Line, float]
    offline_from: datetime | None  # when chargers that hear no more from us begin to share by themselves

    def headroom(self) -> Headroom:
        return Headroom(
            {
                line: then(constant(amps), self.until, constant(self.lasting[line]))
                for line, amps in self.present.items()
            }
        )


class Supply:
    def __init__(self) -> None:
        self._site = SiteFacts()
        self._children: dict[int | None, list[Circuit]] = {}
        self._loads: dict[int, deque[tuple[float, list[float]]]] = {}  # by metered circuit: ticks, and amps by phase
        self._falls: tuple[datetime, datetime | None] | None = None

    def update(self, site: SiteFacts) -> None:
        if (site.circuits, site.zone) != (self._site.circuits, self._site.zone):
            self._falls = None
        self._site, self._children = site, {}
        for circuit in site.circuits:
            self._children.setdefault(circuit.parent_id, []).append(circuit)
        self._loads = {c.id: self._loads.get(c.id, deque()) for c in site.circuits if c.meter}

    def read(
        self, circuit_id: int, amps: Sequence[float], cars: Mapping[Line, tuple[float, float]], tick: float
    ) -> bool:
        """Take in a meter's reading, with the least and most that cars may be drawing. Say whether it shows news."""
        circuit = next((c for c in self._site.circuits if c.id == circuit_id), None)
        if circuit is None or circuit.meter is None:
            return False
        before, loads, building = self._metered(circuit, tick), self._loads[circuit_id], []
        is_fresh = not self.is_stale(circuit, tick)
        for phase, total in zip(PHASES, amps, strict=True):
            least, most = cars.get((circuit_id, phase), (0, 0)) if circuit.meter.includes_cars else (0, 0)
            # Cars are read less often than the building, so a change that they can explain is put down to them.
            former = loads[-1][1][phase - 1] if is_fresh else circuit.meter.worst_amps
            building.append(max(0.0, total - most, min(former, total - least)))
        loads.append((tick, building))
        while loads[0][0] < tick - _CALM_SECONDS:
            loads.popleft()
        return self._metered(circuit, tick) != before

    def is_stale(self, circuit: Circuit, tick: float) -> bool:
        return circuit.meter is not None and tick >= self._stale_tick(circuit)

    def timers(self) -> list[float]:
        return [self._stale_tick(circuit) for circuit in self._site.circuits if circuit.meter]

    def limit(self, circuit: Circuit, phase: int, at: datetime) -> float:
        local = at.astimezone(self._site.zone)
        return min([circuit.limit_amps[phase - 1], *(amps for window, amps in circuit.weekly if window.covers(local))])

    def building(self, circuit: Circuit, tick: float | None) -> list[float]:
        """What is kept for all but the cars, by phase. With no tick, the worst case."""
        if circuit.meter:
            return [circuit.meter.worst_amps] * 3 if tick is None else self._metered(circuit, tick)
        below = [self.building(child, tick) for child in self._children.get(circuit.id, [])]
        return [sum(loads) for loads in zip([circuit.reserve_amps] * 3, *below, strict=True)]

    def capacity(self, now: Moment) -> Capacity:
        offline_from = _next(now.at, _OFFLINE_RENEWAL) + _OFFLINE_LEAD if self._site.offline_sharing else None
        metered_until = _next(now.at, _METERED_RENEWAL) + _RENEWAL_LEAD if self._loads else None
        until = min(filter(None, [offline_from, metered_until, self._next_fall(now.at)]), default=None)
        present, lasting = {}, {}
        for circuit in self._site.circuits:
            load, worst = self.building(circuit, now.tick), self.building(circuit, None)
            instants = [now.at]
            if circuit.weekly and until:
                instants += self._edges([circuit], now.at, min(until, now.at + _RENEWAL_LEAD))
            for phase in PHASES:
                limit = min(self.limit(circuit, phase, at) for at in instants if until is None or at < until)
                least_limit = circuit.lowest_limit(phase)
                present[circuit.id, phase] = max(0.0, limit - load[phase - 1])
                lasting[circuit.id, phase] = max(0.0, least_limit - worst[phase - 1])
        return Capacity(present, until, lasting, offline_from)

    def _stale_tick(self, circuit: Circuit) -> float:
        loads = self._loads[circuit.id]
        return loads[-1][0] + circuit.meter.stale_seconds if loads and circuit.meter else -math.inf

    def _metered(self, circuit: Circuit, tick: float) -> list[float]:
        assert circuit.meter
        recent = [amps for _, amps in self._loads[circuit.id]] or [[-math.inf] * 3]
        least = circuit.meter.worst_amps if self.is_stale(circuit, tick) else 0
        loads = (max(amps) + circuit.meter.margin_amps for amps in zip(*recent, strict=True))
        return [math.ceil(max(least, amps)) for amps in loads]

    def _next_fall(self, at: datetime) -> datetime | None:
        """Of any weekly limit, beyond those that are so near that they already count."""
        scheduled = [circuit for circuit in self._site.circuits if circuit.weekly]
        after = at + _RENEWAL_LEAD
        if scheduled and (self._falls is None or not self._falls[0] <= after < (self._falls[1] or after)):
            second = timedelta(seconds=1)
            falls = (
                edge
                for edge in self._edges(scheduled, after, after + timedelta(days=8))
                if any(self.limit(c, p, edge) < self.limit(c, p, edge - second) for c in scheduled for p in PHASES)
            )
            self._falls = after, next(falls, None)
        return self._falls[1] if scheduled and self._falls else None

    def _edges(self, circuits: list[Circuit], after: datetime, until: datetime) -> list[datetime]:
        return weekly.edges((window for c in circuits for window, _ in c.weekly), self._site.zone, after, until)


def _next(at: datetime, every: timedelta) -> datetime:
    """The same instant for all chargers, and for a controller that takes over."""
    seconds = every.total_seconds()
    return datetime.fromtimestamp((at.timestamp() // seconds + 1) * seconds, UTC)
