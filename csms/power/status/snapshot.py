"""A picture of a site as its controller sees it, for the admin operations."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from csms.power.control.engine import ControlEngine, allotted_amps
from csms.power.control.meter_coverage import Coverage
from csms.power.evse.limit_range import lacks_its_guarantee, min_usable_amps
from csms.power.evse.state import EvseState
from csms.power.model.capabilities import Capabilities
from csms.power.model.schedule import amps_at, peak
from csms.power.model.site_config import EvseConfig
from csms.power.model.time import Moment
from csms.power.status.reasons import Reasons, name_of, trouble_with
from csms.power.status.worst_case import OfflineShare, offline_loads, offline_share


class EvseSnapshot(NamedTuple):
    config: EvseConfig
    capabilities: Capabilities
    name: str
    limit_amps: float
    counted_amps: float
    drawn_amps: float | None
    phases: tuple[int, ...]  # of the supply, on which its car counts
    trouble: str | None
    reason: str
    can_start: bool  # its circuits have room for its least current
    max_amps_ever: float  # that it may hold, now or later
    offline_share: OfflineShare
    lacks_its_guarantee: bool
    meter_coverage: tuple[Coverage, ...]  # of the building's meters that should see it


class PhaseSnapshot(NamedTuple):
    circuit: str
    is_supply: bool
    phase: int
    limit_amps: float
    building_amps: float
    allotted_amps: float
    drawn_amps: float  # at least
    unattended_amps: float  # the most that cars and building may draw if the server is gone for good
    unattended_excess_amps: float
    unverified_amps: float  # the same, if the chargers that have not been tested draw their ratings
    unverified_excess_amps: float
    meter: str | None


class SiteSnapshot(NamedTuple):
    observing: bool
    changes_by_itself: bool  # its limits have to fall or rise with no server
    evses: list[EvseSnapshot]
    lines: list[PhaseSnapshot]
    tested_charger_id: int | None = None

    @property
    def is_verified_safe(self) -> bool:
        """With no server."""
        return bool(self.lines) and not any(line.unverified_excess_amps for line in self.lines)


def site_state(engine: ControlEngine, reasons: Reasons, meter_faults: Mapping[int, str], now: Moment) -> SiteSnapshot:
    evses, tracker = engine.powered_evses(now), engine.capacity
    capacity, loads, drawn = tracker.at(now), allotted_amps(evses, now), engine.drawn_amps(now)
    unattended = offline_loads(engine, now)
    lines = []
    for circuit in engine.site.circuits:
        stale = tracker.is_stale(circuit, now.monotonic)
        meter = circuit.meter and (meter_faults.get(circuit.id, "no reading") if stale else "live")
        for phase in range(1, engine.site.phases + 1):
            line, worst = (circuit.id, phase), tracker.building(circuit, None)[phase - 1]
            least_limit = circuit.lowest_limit(phase)
            totals = (round(cars[line] + worst, 1) for cars in unattended)
            known, unverified = (
                (amps, round(max(0.0, amps - least_limit), 1) * (not circuit.is_charger_cap)) for amps in totals
            )
            lines.append(
                PhaseSnapshot(
                    circuit.name,
                    circuit.parent_id is None,
                    phase,
                    tracker.limit(circuit, phase, now.at),
                    tracker.building(circuit, now.monotonic)[phase - 1],
                    round(loads[line], 1),
                    round(drawn[line], 1),
                    *known,
                    *unverified,
                    meter,
                )
            )
    states = [_evse_snapshot(engine, evse, reasons, now) for evse in evses]
    return SiteSnapshot(engine.observing, capacity.until is not None, states, lines)


def _evse_snapshot(engine: ControlEngine, evse: EvseState, reasons: Reasons, now: Moment) -> EvseSnapshot:
    draw, limit_amps = engine.monitors[evse.id].draw.latest(now), amps_at(evse.active_profile.max_limit(now), now.at)
    session = evse.session
    return EvseSnapshot(
        replace(evse.config, session=session and replace(session, history=())),  # it may travel to another node
        evse.charger.capabilities,
        name_of(evse),
        evse.config.max_amps if evse.config.charger.control == "none" else limit_amps,
        amps_at(evse.load.on_used, now.at),
        round(draw.min_amps, 1) if draw else None,
        tuple(sorted({phase for _, phase in evse.load.used_lines})),
        trouble_with(evse, now),
        reasons.for_its_limit(evse, now),
        min(engine.circuits[key].limit_amps[phase - 1] for key, phase in evse.lines) >= min_usable_amps(evse),
        peak(evse.load.on_used),
        offline_share(evse, now),
        lacks_its_guarantee(evse, now),
        tuple(building.coverage(evse) for building in engine.capacity.buildings.values() if building.is_above(evse)),
    )
