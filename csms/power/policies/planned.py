"""Following a plan. `csms.power.planning.tracker` keeps the plan, and gives each car its course."""

from collections.abc import Sequence
from dataclasses import replace

from csms.power.policies.deadline import deadline
from csms.power.policies.types import Car, SharingLimits, finish_hours

PLANNED = ("rectangles", "flatten")


def planned(cars: Sequence[Car], terms: SharingLimits) -> dict[int, int]:
    """As `deadline`, but no car gets more than its course. So a plan only ever holds current back."""
    return deadline([replace(car, max_amps=planned_amps(car)) if car.course else car for car in cars], terms)


def planned_amps(car: Car) -> int:
    """The most that its course lets it have now."""
    energy_wh, stay_hours = car.outlook.need
    if car.course is None or energy_wh is None or stay_hours is None:
        return car.max_amps
    if car.energy_wh >= energy_wh:
        amps = car.min_amps if car.stayed_hours >= stay_hours else 0
    elif car.stayed_hours >= finish_hours(stay_hours):
        amps = car.max_amps
    else:
        amps = car.course.amps_at(car.stayed_hours)
    return min(car.max_amps, max(car.min_amps, amps)) if amps or car.never_pause else 0


def is_held(car: Car) -> bool:
    return planned_amps(car) < car.max_amps
