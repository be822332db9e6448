"""What is set aside before a policy shares the rest: for bays, guarantees, and chargers that cannot pause."""

import math
from collections.abc import Iterable, Mapping

from csms.fleet.commands import ALREADY
from csms.power.evse.limit_range import held_amps, least_amps, most_amps
from csms.power.evse.state import EvseState
from csms.power.model.circuits import AvailableCurrent, CircuitPhase
from csms.power.policies import POLICIES, Car
from csms.power.policies.allocate import GuaranteedCurrent, allocate_above
from csms.power.prediction.departure import StayForecast


def held_floors(
    outlets: Iterable[EvseState], limits: Mapping[CircuitPhase, float], raised_to: Mapping[int, float] | None = None
) -> dict[int, GuaranteedCurrent]:
    """What each holds with a car or without, and then more for those in `raised_to`. The fuse outranks both."""
    room, floors, raised_to = AvailableCurrent(limits), {}, raised_to or {}
    holders = [outlet for outlet in outlets if held_amps(outlet) or outlet.facts.id in raised_to]
    for outlet in sorted(filter(held_amps, holders), key=lambda outlet: outlet.charger.habits.pauses):
        amps = min(held_amps(outlet), room.free(outlet.lines))
        if amps < least_amps(outlet):  # one that cannot pause takes its least current whatever we send
            amps = 0 if outlet.charger.habits.pauses else math.ceil(outlet.facts.min_amps)
        if amps:
            room.take(outlet.lines, amps)
            floors[outlet.facts.id] = GuaranteedCurrent(outlet.lines, amps)
    by_key = {outlet.facts.id: outlet for outlet in holders}
    for key, wanted in raised_to.items():
        if key in by_key:
            outlet, held = by_key[key], floors[key].amps if key in floors else 0
            if (total := min(wanted, held + room.free(outlet.lines))) > held and total >= least_amps(outlet):
                room.take(outlet.lines, total - held)
                floors[key] = GuaranteedCurrent(outlet.lines, total)
    return floors


def emergency_parts(outlets: list[EvseState], limits: Mapping[CircuitPhase, float]) -> dict[int, float]:
    """What each emergency bay and vehicle has with no server: they share the supply equally, before all others."""
    claimants = [outlet for outlet in outlets if outlet.facts.is_bay or outlet.is_emergency]
    if not claimants:
        return {}
    cars = [Car(o.facts.id, o.lines, least_amps(o), most_amps(o), 1, StayForecast(ALREADY)) for o in claimants]
    parts, _ = allocate_above(held_floors(outlets, limits), cars, limits, POLICIES["equal"], math.inf)
    return {key: amps for key, amps in parts.items() if amps}


def start_floors(
    outlets: Iterable[EvseState], cars: Mapping[int, Car], room: AvailableCurrent, tick: float
) -> dict[int, GuaranteedCurrent]:
    """For chargers that end a transaction at 0 A: their least current, from what emergency vehicles leave.

    One with a car, or whose driver has just tried in vain, comes first. An empty one pauses nobody.
    """
    touchy = [o for o in outlets if o.charger.habits.ends_at_zero]
    touchy = [o for o in touchy if not (held_amps(o) or o.facts.tripped or o.facts.charger.retiring)]
    floors: dict[int, GuaranteedCurrent] = {}

    def hold(some: Iterable[EvseState]) -> None:
        for outlet in some:
            if outlet.facts.id not in floors and (amps := least_amps(outlet)) <= room.free(outlet.lines):
                room.take(outlet.lines, amps)
                floors[outlet.facts.id] = GuaranteedCurrent(outlet.lines, amps)

    if touchy:
        for car in cars.values():
            room.take(car.lines, car.max_amps if car.level else 0)
        hold(sorted((o for o in touchy if o.facts.id in cars), key=lambda outlet: outlet.arrived_tick))
        hold(outlet for outlet in touchy if outlet.zero_stops.is_recent(tick))
        for key, car in cars.items():
            room.take(car.lines, 0 if car.level or key in floors else car.min_amps)
        hold(touchy)
    return floors
