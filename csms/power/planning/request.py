"""One car's request for a plan, and the limits on the size of a plan."""

from collections.abc import Sequence
from dataclasses import dataclass

from csms.common.errors import Invalid
from csms.power.model.time import SLOTS_PER_HOUR

MAX_CARS = 2000
MAX_DAYS = 14
MAX_STAY_HOURS = 40_000  # all stays together; time and memory grow with this
MAX_LEVELS = 100
MIN_KW = 0.1
MAX_KW = 1000  # MAX_CARS times this, in watts, must fit the 32 bits of scipy's flows
MAX_KWH = 2000


@dataclass(frozen=True)
class PlanRequest:
    """One car's stay, its need, and the powers at which it can charge.

    To plan from now, let slot 0 be now. A car that is part-way through has an arrival of 0 and its remaining energy.
    """

    arrival: int  # the first slot in which it can charge
    departure: int  # the first in which it no longer can
    energy_kwh: float
    levels_kw: tuple[float, ...]  # in any order; they are rounded to the watt
    charging: bool = False  # it is drawing already, and would rather not be paused

    def __post_init__(self) -> None:
        if self.arrival < 0:
            raise Invalid("plan-arrival-too-early", field="arrival")
        if not 0 <= self.energy_kwh <= MAX_KWH:
            raise Invalid("plan-energy-out-of-range", max=MAX_KWH, field="energy_kwh")
        if not 1 <= len(self.levels_kw) <= MAX_LEVELS:
            raise Invalid("plan-level-count", max=MAX_LEVELS, field="levels_kw")
        if not all(MIN_KW <= kw <= MAX_KW for kw in self.levels_kw):
            raise Invalid("plan-level-out-of-range", min=MIN_KW, max=MAX_KW, field="levels_kw")


def horizon(requests: Sequence[PlanRequest]) -> int:
    """Return the number of slots to plan. Raise `Invalid` if the requests are past a limit."""
    if len(requests) > MAX_CARS:
        raise Invalid("plan-too-many-cars", max=MAX_CARS, cars=len(requests))
    if (slots := max([0, *(request.departure for request in requests)])) > MAX_DAYS * 24 * SLOTS_PER_HOUR:
        raise Invalid("plan-too-many-days", max=MAX_DAYS)
    if sum(max(0, r.departure - r.arrival) for r in requests) > MAX_STAY_HOURS * SLOTS_PER_HOUR:
        raise Invalid("plan-too-many-hours", max=MAX_STAY_HOURS)
    return slots
