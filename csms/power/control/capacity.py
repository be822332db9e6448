"""What each circuit has for cars: its limit at this time of the week, less the building's own load."""

import zlib
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from csms.common import weekly
from csms.power.control.building_load import BuildingLoad, buildings_of
from csms.power.model.circuits import PHASES, CircuitConfig, CircuitPhase
from csms.power.model.headroom import Headroom
from csms.power.model.recurrence import horizon_at
from csms.power.model.schedule import constant, then
from csms.power.model.site_config import SiteConfig
from csms.power.model.time import Moment


class _Renewal(NamedTuple):
    """How often limits are renewed, and how long at least before they would change by themselves."""

    every: timedelta
    lead: timedelta


# The lead leaves time for a wrong clock and some retries.
_METERED = _Renewal(timedelta(minutes=2), timedelta(minutes=4))
# A bay's rise is sent a minute late, and must still come within 5 minutes.
_FOR_BAYS = _Renewal(timedelta(seconds=90), timedelta(seconds=145))
# Defaults wear a charger's flash memory.
_OFFLINE = _Renewal(timedelta(hours=1), timedelta(minutes=10))


class Capacity(NamedTuple):
    present: dict[CircuitPhase, float]
    until: datetime | None  # from then on, only `lasting` is certain; None if nothing ever changes
    worst_case: dict[CircuitPhase, float]
    offline_from: datetime | None  # when chargers that hear no more from us begin to share by themselves
    horizon: datetime
    renewed_at: datetime | None  # when these instants next move on
    probes: dict[int, int]  # by EVSE: a lower limit, while a building's meter is checked

    def headroom(self) -> Headroom:
        return Headroom(
            {
                line: then(constant(amps), self.until, constant(self.worst_case[line]))
                for line, amps in self.present.items()
            }
        )


class CapacityTracker:
    def __init__(self) -> None:
        self._site = SiteConfig()
        self._children: dict[int | None, list[CircuitConfig]] = {}
        self.buildings: dict[int, BuildingLoad] = {}  # by metered circuit
        self._has_bays = False
        self._falls: tuple[datetime, datetime | None] | None = None

    def update(self, site: SiteConfig) -> None:
        if (site.circuits, site.zone) != (self._site.circuits, self._site.zone):
            self._falls = None
        self._site, self._children = site, {}
        for circuit in site.circuits:
            self._children.setdefault(circuit.parent_id, []).append(circuit)
        self.buildings = buildings_of(site.circuits, self.buildings)
        self._has_bays = any(evse.is_bay for evse in site.evses)

    def is_stale(self, circuit: CircuitConfig, monotonic: float) -> bool:
        return circuit.meter is not None and monotonic >= self.buildings[circuit.id].stale_time

    def timers(self) -> list[float]:
        return [building.stale_time for building in self.buildings.values()]

    def limit(self, circuit: CircuitConfig, phase: int, at: datetime) -> float:
        local = at.astimezone(self._site.zone)
        return min([circuit.limit_amps[phase - 1], *(amps for window, amps in circuit.weekly if window.covers(local))])

    def building(self, circuit: CircuitConfig, monotonic: float | None) -> list[float]:
        """What is kept for all but the cars, by phase. With no tick, the worst case."""
        if circuit.meter:
            return [circuit.meter.worst_amps] * 3 if monotonic is None else self.buildings[circuit.id].amps(monotonic)
        below = [self.building(child, monotonic) for child in self._children.get(circuit.id, [])]
        return [sum(loads) for loads in zip([circuit.reserve_amps] * 3, *below, strict=True)]

    def worst_case(self) -> dict[CircuitPhase, float]:
        """What cars can have at any time of the week, whatever the building draws."""
        return {
            (circuit.id, phase): max(0.0, circuit.lowest_limit(phase) - worst)
            for circuit in self._site.circuits
            for phase, worst in zip(PHASES, self.building(circuit, None), strict=True)
        }

    def at(self, now: Moment) -> Capacity:
        frequent = _FOR_BAYS if self._has_bays else _METERED if self.buildings else None
        in_use = [*filter(None, [frequent, _OFFLINE if self._site.offline_sharing else None])]
        due = {renewal: self._next(now.at, renewal.every) for renewal in in_use}
        ends = {renewal: at + renewal.lead for renewal, at in due.items()}
        until = min(filter(None, [*ends.values(), self._next_fall(now.at)]), default=None)
        present = {}
        for circuit in self._site.circuits:
            load, instants = self.building(circuit, now.monotonic), [now.at]
            if circuit.weekly and until:
                instants += self._edges([circuit], now.at, min(until, now.at + _METERED.lead))
            for phase in PHASES:
                limit = min(self.limit(circuit, phase, at) for at in instants if until is None or at < until)
                present[circuit.id, phase] = max(0.0, limit - load[phase - 1])
        probes = {key: amps for each in self.buildings.values() for key, amps in each.probes(now.monotonic).items()}
        renewed_at = min(due.values(), default=None)
        return Capacity(present, until, self.worst_case(), ends.get(_OFFLINE), horizon_at(now.at), renewed_at, probes)

    def _next(self, at: datetime, every: timedelta) -> datetime:
        """The same instant for all of a site's chargers, and for a controller that takes over. Sites differ."""
        seconds = int(every.total_seconds())
        offset = zlib.crc32(str(self._site.circuits[0].id).encode()) % seconds if self._site.circuits else 0
        return datetime.fromtimestamp(((at.timestamp() - offset) // seconds + 1) * seconds + offset, UTC)

    def _next_fall(self, at: datetime) -> datetime | None:
        """Of any weekly limit, beyond those that are so near that they already count."""
        scheduled = [circuit for circuit in self._site.circuits if circuit.weekly]
        after = at + _METERED.lead
        if scheduled and (self._falls is None or not self._falls[0] <= after < (self._falls[1] or after)):
            second = timedelta(seconds=1)
            falls = (
                edge
                for edge in self._edges(scheduled, after, after + timedelta(days=8))
                if any(self.limit(c, p, edge) < self.limit(c, p, edge - second) for c in scheduled for p in PHASES)
            )
            self._falls = after, next(falls, None)
        return self._falls[1] if scheduled and self._falls else None

    def _edges(self, circuits: list[CircuitConfig], after: datetime, until: datetime) -> list[datetime]:
        return weekly.edges((window for c in circuits for window, _ in c.weekly), self._site.zone, after, until)
