"""What is set aside before a policy shares the rest: for bays, guarantees, and chargers that cannot pause."""

import math
from collections.abc import Iterable, Mapping

from csms.fleet.commands import ALREADY
from csms.power.evse.limit_range import max_usable_amps, min_usable_amps, reserved_amps
from csms.power.evse.state import EvseState
from csms.power.model.circuits import AvailableCurrent, CircuitPhase
from csms.power.policies import POLICIES, Car
from csms.power.policies.allocate import GuaranteedCurrent, allocate_above
from csms.power.prediction.departure import StayForecast


def reserved_currents(
    evses: Iterable[EvseState], limits: Mapping[CircuitPhase, float], raised_to: Mapping[int, float] | None = None
) -> dict[int, GuaranteedCurrent]:
    """What each holds with a car or without, and then more for those in `raised_to`. The fuse outranks both."""
    room, floors, raised_to = AvailableCurrent(limits), {}, raised_to or {}
    holders = [evse for evse in evses if reserved_amps(evse) or evse.config.id in raised_to]
    for evse in sorted(filter(reserved_amps, holders), key=lambda evse: evse.charger.capabilities.pauses):
        amps = min(reserved_amps(evse), room.free(evse.lines))
        if amps < min_usable_amps(evse):  # one that cannot pause takes its least current whatever we send
            amps = 0 if evse.charger.capabilities.pauses else math.ceil(evse.config.min_amps)
        if amps:
            room.take(evse.lines, amps)
            floors[evse.config.id] = GuaranteedCurrent(evse.lines, amps)
    by_key = {evse.config.id: evse for evse in holders}
    for key, wanted in raised_to.items():
        if key in by_key:
            evse, held = by_key[key], floors[key].amps if key in floors else 0
            if (total := min(wanted, held + room.free(evse.lines))) > held and total >= min_usable_amps(evse):
                room.take(evse.lines, total - held)
                floors[key] = GuaranteedCurrent(evse.lines, total)
    return floors


def emergency_shares(evses: list[EvseState], limits: Mapping[CircuitPhase, float]) -> dict[int, float]:
    """What each emergency bay and vehicle has with no server: they share the supply equally, before all others."""
    claimants = [evse for evse in evses if evse.config.is_bay or evse.is_emergency]
    if not claimants:
        return {}
    cars = [
        Car(e.config.id, e.lines, min_usable_amps(e), max_usable_amps(e), 1, StayForecast(ALREADY)) for e in claimants
    ]
    parts, _ = allocate_above(reserved_currents(evses, limits), cars, limits, POLICIES["equal"], math.inf)
    return {key: amps for key, amps in parts.items() if amps}


def start_reserves(
    evses: Iterable[EvseState], cars: Mapping[int, Car], room: AvailableCurrent, monotonic: float
) -> dict[int, GuaranteedCurrent]:
    """For chargers that end a transaction at 0 A: their least current, from what emergency vehicles leave.

    One with a car, or whose driver has just tried in vain, comes first. An empty one pauses nobody.
    """
    touchy = [e for e in evses if e.charger.capabilities.ends_at_zero]
    touchy = [e for e in touchy if not (reserved_amps(e) or e.config.tripped or e.config.charger.retiring)]
    floors: dict[int, GuaranteedCurrent] = {}

    def hold(some: Iterable[EvseState]) -> None:
        for evse in some:
            if evse.config.id not in floors and (amps := min_usable_amps(evse)) <= room.free(evse.lines):
                room.take(evse.lines, amps)
                floors[evse.config.id] = GuaranteedCurrent(evse.lines, amps)

    if touchy:
        for car in cars.values():
            room.take(car.lines, car.max_amps if car.level else 0)
        hold(sorted((e for e in touchy if e.config.id in cars), key=lambda evse: evse.arrival_time))
        hold(evse for evse in touchy if evse.zero_stops.is_recent(monotonic))
        for key, car in cars.items():
            room.take(car.lines, 0 if car.level or key in floors else car.min_amps)
        hold(touchy)
    return floors
