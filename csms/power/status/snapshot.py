"""A site's state as its controller sees it, for commands and pages. It may travel to another node."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from csms.common.messages import Message
from csms.power.control.engine import ControlEngine, allotted_amps
from csms.power.control.meter_coverage import Coverage
from csms.power.evse.limit_range import lacks_its_guarantee, min_usable_amps
from csms.power.evse.state import EvseState
from csms.power.model.capabilities import Capabilities
from csms.power.model.schedule import amps_at, peak
from csms.power.model.site_config import EvseConfig
from csms.power.model.time import Moment
from csms.power.status.reasons import Reasons, control_problem, evse_name
from csms.power.status.worst_case import OfflineShare, offline_loads, offline_share


class EvseSnapshot(NamedTuple):
    """One EVSE's limit, load and problems."""

    config: EvseConfig
    capabilities: Capabilities
    name: Message
    limit_amps: float
    counted_amps: float  # against its circuits
    drawn_amps: float | None
    phases: tuple[int, ...]  # of the supply, on which its car counts
    problem: Message | None  # why it cannot be controlled
    reason: Message
    can_start: bool  # its circuits have room for its minimum current
    max_amps_ever: float  # that it may hold, now or later
    offline_share: OfflineShare
    lacks_its_guarantee: bool
    meter_coverage: tuple[Coverage, ...]  # of the building's meters that should see it


class PhaseSnapshot(NamedTuple):
    """The load on one phase of one circuit."""

    circuit: str  # the supply has no name
    is_supply: bool
    phase: int
    limit_amps: float
    building_amps: float
    allotted_amps: float
    drawn_amps: float  # at least
    offline_amps: float  # the most that cars and building may draw if the server is gone for good
    offline_excess_amps: float  # above its lowest limit of the week
    unverified_amps: float  # the same, if the chargers that have not been tested draw their ratings
    unverified_excess_amps: float
    meter: Message | None  # the state of the building's meter, if it has one


class SiteSnapshot(NamedTuple):
    """All of a site's EVSEs that have power, and all phases of its circuits."""

    observing: bool
    changes_by_itself: bool  # its limits have to fall or rise with no server
    evses: list[EvseSnapshot]
    lines: list[PhaseSnapshot]
    tested_charger_id: int | None = None

    @property
    def is_verified_safe(self) -> bool:
        """Whether it keeps its limits with no server, even if every untested charger fails."""
        return bool(self.lines) and not any(line.unverified_excess_amps for line in self.lines)


NO_CONTROLLER = SiteSnapshot(observing=False, changes_by_itself=False, evses=[], lines=[])


def site_snapshot(engine: ControlEngine, reasons: Reasons, faults: Mapping[int, Message], now: Moment) -> SiteSnapshot:
    """Return a site's snapshot. `faults` says, by circuit, why its building's meter gives no reading."""
    evses, tracker, offline = engine.powered_evses(now), engine.capacity, offline_loads(engine, now)
    loads, drawn, lines = allotted_amps(evses, now), engine.drawn_amps(now), []
    for circuit in engine.site.circuits:
        fault = faults.get(circuit.id, Message("meter-state-no-reading"))
        meter = circuit.meter and (fault if tracker.is_stale(circuit, now.monotonic) else Message("meter-state-live"))
        for phase in range(1, engine.site.phases + 1):
            line, worst_building = (circuit.id, phase), tracker.building(circuit, None)[phase - 1]
            known, unverified = (round(cars[line] + worst_building, 1) for cars in offline)
            lowest_limit = math.inf if circuit.is_charger_cap else circuit.lowest_limit(phase)
            snapshot = PhaseSnapshot(
                circuit.name,
                circuit.parent_id is None,
                phase,
                tracker.limit(circuit, phase, now.at),
                tracker.building(circuit, now.monotonic)[phase - 1],
                round(loads[line], 1),
                round(drawn[line], 1),
                known,
                round(max(0.0, known - lowest_limit), 1),
                unverified,
                round(max(0.0, unverified - lowest_limit), 1),
                meter,
            )
            lines.append(snapshot)
    snapshots = [_evse_snapshot(engine, evse, reasons, now) for evse in evses]
    return SiteSnapshot(engine.observing, tracker.at(now).until is not None, snapshots, lines)


def _evse_snapshot(engine: ControlEngine, evse: EvseState, reasons: Reasons, now: Moment) -> EvseSnapshot:
    draw, limit_amps = engine.monitors[evse.id].draw.latest(now), amps_at(evse.active_profile.max_limit(now), now.at)
    session = evse.session
    return EvseSnapshot(
        replace(evse.config, session=session and replace(session, history=())),  # the history is large
        evse.charger.capabilities,
        Message.of(evse_name(evse)),
        evse.config.max_amps if evse.config.charger.control == "none" else limit_amps,
        amps_at(evse.load.on_used, now.at),
        round(draw.min_amps, 1) if draw else None,
        tuple(sorted({phase for _, phase in evse.load.used_lines})),
        control_problem(evse, now),
        reasons.explain_limit(evse, now),
        min(engine.circuits[key].limit_amps[phase - 1] for key, phase in evse.lines) >= min_usable_amps(evse),
        peak(evse.load.on_used),
        offline_share(evse, now),
        lacks_its_guarantee(evse, now),
        tuple(building.coverage(evse) for building in engine.capacity.buildings.values() if building.is_above(evse)),
    )
