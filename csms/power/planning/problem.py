"""A planner's input. It has whole watts, and energy in watt-slots, so that every sum is exact."""

import math
import pkgutil
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csms.common.errors import Invalid
from csms.power.model.time import SLOTS_PER_HOUR
from csms.power.planning.request import MAX_CARS, MAX_KW, PlanRequest, horizon
from csms.power.policies.registry import PLANNERS

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]

WATT_SLOTS_PER_KWH = 1000 * SLOTS_PER_HOUR


class ChargingJob(NamedTuple):
    """One car's request in whole numbers: its slots, the energy that it needs, and the powers that it can take."""

    start: int
    end: int
    need: int
    levels: tuple[int, ...]  # rising
    charging: bool

    @property
    def stay(self) -> slice:
        """The slots in which the car is there."""
        return slice(self.start, self.end)

    @property
    def usual_level(self) -> int:
        """The place in `levels` of the middle one, or of the first above it that is quick enough, or of the last."""
        places = range(len(self.levels) // 2, len(self.levels))
        return next((at for at in places if self.start + self.slots_at(at) <= self.end), places[-1])

    def slots_at(self, level: int) -> int:
        """Return how many slots the car takes at a place in `levels` (equation 1)."""
        return -(-self.need // self.levels[level])


class Problem(NamedTuple):
    """The cars to plan for, the cap on their load, and the price in each slot."""

    jobs: list[ChargingJob]  # none needs more than it could take alone; planners get only those that need something
    cap: Ints  # for each slot
    price: Floats | None
    allowed_peak: int  # the peak may rise this far where that is cheaper
    tolerance: int = 0  # a peak this near the lowest is not worth another try

    def empty_schedule(self) -> Ints:
        """Return a power of 0 for each job and slot."""
        return np.zeros((len(self.jobs), len(self.cap)), np.int64)


def watt_slots(kwh: float) -> int:
    """Return an energy in watt-slots, rounded up."""
    return math.ceil(round(kwh * WATT_SLOTS_PER_KWH, 3))


def load_planner(policy: str) -> Callable[[Problem], Ints]:
    """Import and return a policy's planner. A planner returns the power for each job and slot."""
    planner: Callable[[Problem], Ints] = pkgutil.resolve_name(f"{__package__}.{PLANNERS[policy]}:{PLANNERS[policy]}")
    return planner


def build_problem(
    requests: Sequence[PlanRequest],
    cap_kw: float | Sequence[float] = math.inf,
    price: Sequence[float] | None = None,
    allowed_peak_kw: float = 0,
) -> Problem:
    """Return the requests in whole watts. Raise `Invalid` if they are past a limit, or a number is missing."""
    slots = horizon(requests)
    prices = None if price is None else _per_slot("price", price, slots)
    if prices is not None and not np.isfinite(prices).all():
        raise Invalid("plan-not-a-number", name="price")
    cap, allowed_peak = _per_slot("cap_kw", cap_kw, slots), _per_slot("allowed_peak_kw", allowed_peak_kw, 1)
    return Problem([*map(_job, requests)], _whole_watts(cap), prices, int(_whole_watts(allowed_peak)[0]))


def _job(request: PlanRequest) -> ChargingJob:
    levels = tuple(sorted({round(kw * 1000) for kw in request.levels_kw}))
    need = min(watt_slots(request.energy_kwh), levels[-1] * max(0, request.departure - request.arrival))
    return ChargingJob(request.arrival, request.departure, need, levels, request.charging)


def _per_slot(name: str, values: float | Sequence[float], slots: int) -> Floats:
    array = np.asarray(values, np.float64)
    if np.isnan(array).any():
        raise Invalid("plan-not-a-number", name=name)
    if array.ndim and len(array) < slots:
        raise Invalid("plan-too-few-slots", name=name, given=len(array), slots=slots)
    return array[:slots] if array.ndim else np.full(slots, array)


def _whole_watts(kw: Floats) -> Ints:
    """Return watts, rounded down, and no more than all cars together could draw."""
    return np.array(np.round(kw.clip(0, MAX_CARS * MAX_KW) * 1000, 3), np.int64)
