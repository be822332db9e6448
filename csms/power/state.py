"""A picture of a site as its controller sees it, for the admin operations."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from csms.bus import NobodyServes, Service
from csms.operations.context import Services
from csms.power.facts import EvseFacts
from csms.power.habits import Habits
from csms.power.held import Moment
from csms.power.outlet import Outlet
from csms.power.ratings import least_amps
from csms.power.reasons import Reasons, name_of, trouble_with
from csms.power.schedules import amps_at, constant, highest
from csms.power.steering import Steering, allotted
from csms.power.wiring import Line


class OutletState(NamedTuple):
    facts: EvseFacts
    habits: Habits
    name: str
    limit_amps: float
    counted_amps: float
    drawn_amps: float | None
    phases: tuple[int, ...]  # of the supply, on which its car counts
    trouble: str | None
    reason: str
    can_start: bool  # its circuits have room for its least current


class LineState(NamedTuple):
    circuit: str
    is_supply: bool
    phase: int
    limit_amps: float
    building_amps: float
    allotted_amps: float
    drawn_amps: float  # at least
    unattended_amps: float  # the most that cars and building may draw if the server is gone for good
    unattended_excess_amps: float
    meter: str | None


class SiteState(NamedTuple):
    observing: bool
    changes_by_itself: bool  # its limits have to fall or rise with no server
    outlets: list[OutletState]
    lines: list[LineState]


# Keyed by site.
SITE_STATE = Service[None, SiteState]("site.state")


async def state_of(services: Services, site_id: int) -> SiteState | None:
    try:
        return await services.bus.request(SITE_STATE, None, key=site_id)
    except NobodyServes:
        return None


def site_state(steering: Steering, reasons: Reasons, meter_faults: Mapping[int, str], now: Moment) -> SiteState:
    outlets, supply = steering.powered(now), steering.supply
    capacity, loads, drawing = supply.capacity(now), allotted(outlets, now), steering.drawing(now)
    unattended = _unattended(steering, outlets, now)
    lines = []
    for circuit in steering.site.circuits:
        stale = supply.is_stale(circuit, now.tick)
        meter = circuit.meter and (meter_faults.get(circuit.id, "no reading") if stale else "live")
        for phase in range(1, steering.site.phases + 1):
            line, worst = (circuit.id, phase), supply.building(circuit, None)[phase - 1]
            least_limit = circuit.lowest_limit(phase)
            cars = capacity.lasting[line] - unattended[line]
            lines.append(
                LineState(
                    circuit.name,
                    circuit.parent_id is None,
                    phase,
                    supply.limit(circuit, phase, now.at),
                    supply.building(circuit, now.tick)[phase - 1],
                    round(loads[line], 1),
                    round(drawing[line][0], 1),
                    round(cars + worst, 1),
                    round(max(0.0, cars + worst - least_limit), 1) if circuit.id > 0 else 0,
                    meter,
                )
            )
    states = [_outlet_state(steering, outlet, reasons, now) for outlet in outlets]
    return SiteState(steering.observing, capacity.until is not None, states, lines)


def _unattended(steering: Steering, outlets: list[Outlet], now: Moment) -> dict[Line, float]:
    """The least that is free from when all limits have fallen. A charger that forgets may do so at any time."""
    capacity = steering.supply.capacity(now)
    headroom = capacity.headroom()
    for outlet in outlets:
        if steering.observing or not outlet.charger.habits.keeps_profiles:
            headroom.take(outlet.lines, highest(outlet.load.on_used, constant(outlet.facts.max_amps)))
        else:
            outlet.load.take_from(headroom)
    return headroom.least(capacity.until or now.at)


def _outlet_state(steering: Steering, outlet: Outlet, reasons: Reasons, now: Moment) -> OutletState:
    draw, limit_amps = steering.watches[outlet.facts.id].draw(now), amps_at(outlet.steered.ceiling(now), now.at)
    reason = reasons.of[outlet.facts.id].text if outlet.facts.id in reasons.of else "it has only just been seen"
    if limit_amps < outlet.share and outlet.steerable(now):
        reason = f"it rises to {outlet.share:g} A in a moment, once others have come down"
    session = outlet.facts.session
    return OutletState(
        replace(outlet.facts, session=session and replace(session, history=())),  # it may travel to another node
        outlet.charger.habits,
        name_of(outlet),
        outlet.facts.max_amps if outlet.facts.charger.control == "none" else limit_amps,
        amps_at(outlet.load.on_used, now.at),
        round(draw.least, 1) if draw else None,
        tuple(sorted({phase for _, phase in outlet.load.used_lines})),
        trouble_with(outlet, now),
        reason,
        min(steering.circuits[key].limit_amps[phase - 1] for key, phase in outlet.lines) >= least_amps(outlet),
    )
