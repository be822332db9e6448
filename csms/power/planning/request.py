"""What a planner is asked, and how much may be asked."""

from dataclasses import dataclass

from csms.common.errors import Invalid
from csms.power.model.time import SLOTS_PER_HOUR

PLANNERS = ("fcfs", "rectangles", "flatten")

MOST_CARS = 2000
MOST_DAYS = 14
MOST_SLOTS = MOST_DAYS * 24 * SLOTS_PER_HOUR
MOST_STAY_HOURS = 40_000  # all stays together; time and memory grow with this
MOST_LEVELS = 100
LEAST_KW = 0.1
MOST_KW = 1000  # MOST_CARS times this, in watts, must fit the 32 bits of scipy's flows
MOST_KWH = 2000


@dataclass(frozen=True)
class Request:
    arrival: int  # the first slot in which it can charge
    departure: int  # the first in which it no longer can
    energy_kwh: float
    levels_kw: tuple[float, ...]  # in any order; they are rounded to the watt
    charging: bool = False  # it is drawing already, and would rather not be paused

    def __post_init__(self) -> None:
        if self.arrival < 0:
            raise Invalid("an arrival cannot be before slot 0", field="arrival")
        if not 0 <= self.energy_kwh <= MOST_KWH:
            raise Invalid(f"the energy must be from 0 to {MOST_KWH:,} kWh", field="energy_kwh")
        if not 1 <= len(self.levels_kw) <= MOST_LEVELS:
            raise Invalid(f"a car must have from 1 to {MOST_LEVELS} levels", field="levels_kw")
        if not all(LEAST_KW <= kw <= MOST_KW for kw in self.levels_kw):
            raise Invalid(f"a level must be from {LEAST_KW} to {MOST_KW:,} kW", field="levels_kw")
