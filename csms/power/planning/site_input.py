"""The input and the result of a live site's plan. It imports nothing slow."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from csms.power.model.circuits import CircuitPhase
from csms.power.model.time import SLOTS_PER_HOUR
from csms.power.policies.types import Car, ChargingPlan

HORIZON_SLOTS = 48 * SLOTS_PER_HOUR  # a need that is further off is planned as if it were due then


class RemainingNeed(NamedTuple):
    """What is left of a stated need."""

    car: Car
    amp_hours: float
    hours: float  # until it should be met
    is_measured: bool  # the car has shown how much energy it makes of an amp
    is_charging: bool = False  # so it would rather not be paused


class PlanInput(NamedTuple):
    """The needs to plan for, the other cars, and the current that each circuit phase has for them all."""

    needs: Sequence[RemainingNeed]
    others: Sequence[tuple[Car, int]]  # emergency vehicles, and cars with no stated need; and the amps that they get
    available: Mapping[CircuitPhase, float | Sequence[float]]  # for cars: one number, or one for each slot
    usual_peak_amps: float = 0  # what the site often needs; infinite if its needs often do not fit
    into_slot_hours: float = 0  # slots are on the clock, so the first has begun
    prices: Sequence[float] | None = None  # for each slot of the horizon
    allowed_peak_amps: float = 0


class SitePlan(NamedTuple):
    """The plan for each car that has stated a need, and the peak that they need."""

    plans: dict[int, ChargingPlan]  # for each need, by its car's key
    needed_amps: float  # the lowest peak that was found; infinite if the needs do not fit
