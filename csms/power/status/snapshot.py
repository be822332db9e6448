"""A picture of a site as its controller sees it, for the admin operations."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from csms.power.control.engine import ControlEngine, allotted
from csms.power.control.meter_coverage import Sight
from csms.power.evse.limit_range import lacks_its_guarantee, least_amps
from csms.power.evse.state import EvseState
from csms.power.model.capabilities import Capabilities
from csms.power.model.schedule import amps_at, peak
from csms.power.model.site_config import EvseConfig
from csms.power.model.time import Moment
from csms.power.status.reasons import Reasons, name_of, trouble_with
from csms.power.status.worst_case import OfflineShare, offline_share, unattended_loads


class EvseSnapshot(NamedTuple):
    facts: EvseConfig
    habits: Capabilities
    name: str
    limit_amps: float
    counted_amps: float
    drawn_amps: float | None
    phases: tuple[int, ...]  # of the supply, on which its car counts
    trouble: str | None
    reason: str
    can_start: bool  # its circuits have room for its least current
    most_amps_ever: float  # that it may hold, now or later
    offline_share: OfflineShare
    lacks_its_guarantee: bool
    meter_sights: tuple[Sight, ...]  # of the building's meters that should see it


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
    outlets: list[EvseSnapshot]
    lines: list[PhaseSnapshot]
    tested_charger_id: int | None = None

    @property
    def is_verified_safe(self) -> bool:
        """With no server."""
        return bool(self.lines) and not any(line.unverified_excess_amps for line in self.lines)


def site_state(steering: ControlEngine, reasons: Reasons, meter_faults: Mapping[int, str], now: Moment) -> SiteSnapshot:
    outlets, supply = steering.powered(now), steering.supply
    capacity, loads, drawing = supply.capacity(now), allotted(outlets, now), steering.drawing(now)
    unattended = unattended_loads(steering, now)
    lines = []
    for circuit in steering.site.circuits:
        stale = supply.is_stale(circuit, now.tick)
        meter = circuit.meter and (meter_faults.get(circuit.id, "no reading") if stale else "live")
        for phase in range(1, steering.site.phases + 1):
            line, worst = (circuit.id, phase), supply.building(circuit, None)[phase - 1]
            least_limit = circuit.lowest_limit(phase)
            totals = (round(cars[line] + worst, 1) for cars in unattended)
            known, unverified = ((amps, round(max(0.0, amps - least_limit), 1) * (circuit.id > 0)) for amps in totals)
            lines.append(
                PhaseSnapshot(
                    circuit.name,
                    circuit.parent_id is None,
                    phase,
                    supply.limit(circuit, phase, now.at),
                    supply.building(circuit, now.tick)[phase - 1],
                    round(loads[line], 1),
                    round(drawing[line][0], 1),
                    *known,
                    *unverified,
                    meter,
                )
            )
    states = [_outlet_state(steering, outlet, reasons, now) for outlet in outlets]
    return SiteSnapshot(steering.observing, capacity.until is not None, states, lines)


def _outlet_state(steering: ControlEngine, outlet: EvseState, reasons: Reasons, now: Moment) -> EvseSnapshot:
    draw, limit_amps = steering.watches[outlet.facts.id].draw(now), amps_at(outlet.steered.ceiling(now), now.at)
    session = outlet.facts.session
    return EvseSnapshot(
        replace(outlet.facts, session=session and replace(session, history=())),  # it may travel to another node
        outlet.charger.habits,
        name_of(outlet),
        outlet.facts.max_amps if outlet.facts.charger.control == "none" else limit_amps,
        amps_at(outlet.load.on_used, now.at),
        round(draw.least, 1) if draw else None,
        tuple(sorted({phase for _, phase in outlet.load.used_lines})),
        trouble_with(outlet, now),
        reasons.for_its_limit(outlet, now),
        min(steering.circuits[key].limit_amps[phase - 1] for key, phase in outlet.lines) >= least_amps(outlet),
        peak(outlet.load.on_used),
        offline_share(outlet, now),
        lacks_its_guarantee(outlet, now),
        tuple(building.sight(outlet) for building in steering.supply.buildings.values() if building.is_above(outlet)),
    )
