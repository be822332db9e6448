"""What a planner is asked, and how much may be asked."""

from dataclasses import dataclass

from csms.common.errors import Invalid
from csms.power.model.time import SLOTS_PER_HOUR

PLANNERS = ("fcfs", "rectangles", "flatten")

MAX_CARS = 2000
MAX_DAYS = 14
MAX_SLOTS = MAX_DAYS * 24 * SLOTS_PER_HOUR
MAX_STAY_HOURS = 40_000  # all stays together; time and memory grow with this
MAX_LEVELS = 100
MIN_KW = 0.1
MAX_KW = 1000  # MAX_CARS times this, in watts, must fit the 32 bits of scipy's flows
MAX_KWH = 2000


@dataclass(frozen=True)
class PlanRequest:
    arrival: int  # the first slot in which it can charge
    departure: int  # the first in which it no longer can
    energy_kwh: float
    levels_kw: tuple[float, ...]  # in any order; they are rounded to the watt
    charging: bool = False  # it is drawing already, and would rather not be paused

    def __post_init__(self) -> None:
        if self.arrival < 0:
            raise Invalid("an arrival cannot be before slot 0", field="arrival")
        if not 0 <= self.energy_kwh <= MAX_KWH:
            raise Invalid(f"the energy must be from 0 to {MAX_KWH:,} kWh", field="energy_kwh")
        if not 1 <= len(self.levels_kw) <= MAX_LEVELS:
            raise Invalid(f"a car must have from 1 to {MAX_LEVELS} levels", field="levels_kw")
        if not all(MIN_KW <= kw <= MAX_KW for kw in self.levels_kw):
            raise Invalid(f"a level must be from {MIN_KW} to {MAX_KW:,} kW", field="levels_kw")
