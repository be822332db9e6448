"""The policy of a site that follows a plan. `csms.power.planning.tracker` gives each car its part of that plan."""

from collections.abc import Sequence
from dataclasses import replace

from csms.power.policies.deadline import deadline
from csms.power.policies.types import Car, SharingLimits, finish_hours


def follow_plan(cars: Sequence[Car], limits: SharingLimits) -> dict[int, int]:
    """Share as `deadline` does, but give no car more than its plan. So a plan only ever holds current back."""
    return deadline([replace(car, max_amps=planned_amps(car)) if car.plan else car for car in cars], limits)


def planned_amps(car: Car) -> int:
    """Return the most current that the car's plan allows now."""
    energy_wh, stay_hours = car.forecast.need
    if car.plan is None or energy_wh is None or stay_hours is None:
        return car.max_amps
    if car.energy_wh >= energy_wh:
        amps = car.min_amps if car.stayed_hours >= stay_hours else 0
    elif car.stayed_hours >= finish_hours(stay_hours):
        amps = car.max_amps
    else:
        amps = car.plan.amps_at(car.stayed_hours)
    return min(car.max_amps, max(car.min_amps, amps)) if amps or car.never_pause else 0


def is_held_by_plan(car: Car) -> bool:
    """Return whether the car's plan holds it below what it could use."""
    return planned_amps(car) < car.max_amps
