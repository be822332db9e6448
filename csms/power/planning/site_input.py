"""What a site's plan is made from. It imports nothing slow."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from csms.power.model.circuits import CircuitPhase
from csms.power.model.time import SLOTS_PER_HOUR
from csms.power.policies.types import Car, ChargingPlan

# A need that is further off is planned as if it were due then.
HORIZON_SLOTS = 48 * SLOTS_PER_HOUR


class RemainingNeed(NamedTuple):
    """What is left of a stated need."""

    car: Car
    amp_hours: float
    hours: float  # until it should be met
    is_measured: bool  # the car has shown how much energy it makes of an amp
    is_charging: bool = False  # so it would rather not be paused


class PlanInput(NamedTuple):
    wants: Sequence[RemainingNeed]
    others: Sequence[tuple[Car, int]]  # emergency vehicles, and cars with no stated need; and the amps that they get
    room: Mapping[CircuitPhase, float | Sequence[float]]  # for cars: one number, or one for each slot of the horizon
    usual_peak_amps: float = 0  # what the site often needs; infinite if its needs often do not fit
    into_slot_hours: float = 0  # slots are on the clock, so the first has begun
    prices: Sequence[float] | None = None  # for each slot of the horizon
    allowed_peak_amps: float = 0


class SitePlan(NamedTuple):
    courses: dict[int, ChargingPlan]  # for each want, by its car's key
    needed_amps: float  # the lowest peak that was found; infinite if the needs do not fit
