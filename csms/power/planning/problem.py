"""The planners' view of the requests: whole watts, and energy in watt-slots, so that every sum is exact."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csms.common.errors import Invalid
from csms.power.model.time import SLOTS_PER_HOUR
from csms.power.planning import request as model
from csms.power.planning.request import PlanRequest

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]

WATT_SLOTS_PER_KWH = 1000 * SLOTS_PER_HOUR


class ChargingJob(NamedTuple):
    start: int
    end: int
    need: int
    levels: tuple[int, ...]  # rising
    charging: bool

    @property
    def stay(self) -> slice:
        return slice(self.start, self.end)

    @property
    def usual_level(self) -> int:
        """The place in `levels` of the middle one, or of the first above it that is quick enough, or of the last."""
        places = range(len(self.levels) // 2, len(self.levels))
        return next((at for at in places if self.start + self.slots_at(at) <= self.end), places[-1])

    def slots_at(self, level: int) -> int:
        """Equation 1."""
        return -(-self.need // self.levels[level])


class Problem(NamedTuple):
    jobs: list[ChargingJob]  # none needs more than it could take alone; planners get only those that need something
    cap: Ints  # for each slot
    price: Floats | None
    allowed_peak: int
    tolerance: int = 0  # a peak this near the lowest is not worth another try

    def empty_schedule(self) -> Ints:
        return np.zeros((len(self.jobs), len(self.cap)), np.int64)


def watt_slots(kwh: float) -> int:
    return math.ceil(round(kwh * WATT_SLOTS_PER_KWH, 3))


def problem_of(
    requests: Sequence[PlanRequest],
    cap_kw: float | Sequence[float] = math.inf,
    price: Sequence[float] | None = None,
    allowed_peak_kw: float = 0,
) -> Problem:
    slots = horizon(requests)
    prices = None if price is None else _per_slot("price", price, slots)
    if prices is not None and not np.isfinite(prices).all():
        raise Invalid("the price must be a number")
    cap, allowed_peak = _per_slot("cap", cap_kw, slots), _per_slot("allowed peak", allowed_peak_kw, 1)
    return Problem([*map(_job, requests)], _whole_watts(cap), prices, int(_whole_watts(allowed_peak)[0]))


def _job(request: PlanRequest) -> ChargingJob:
    levels = tuple(sorted({round(kw * 1000) for kw in request.levels_kw}))
    most = levels[-1] * max(0, request.departure - request.arrival)
    return ChargingJob(
        request.arrival, request.departure, min(watt_slots(request.energy_kwh), most), levels, request.charging
    )


def horizon(requests: Sequence[PlanRequest]) -> int:
    """The number of slots to plan. Raises `Invalid` if the requests are past a limit."""
    if len(requests) > model.MAX_CARS:
        raise Invalid(f"a plan takes at most {model.MAX_CARS:,} cars, not {len(requests):,}")
    slots = max([0, *(request.departure for request in requests)])
    if slots > model.MAX_SLOTS:
        raise Invalid(f"a plan covers at most {model.MAX_DAYS} days")
    if sum(max(0, r.departure - r.arrival) for r in requests) > model.MAX_STAY_HOURS * SLOTS_PER_HOUR:
        raise Invalid(f"the stays in a plan may add up to at most {model.MAX_STAY_HOURS:,} hours")
    return slots


def _per_slot(name: str, values: float | Sequence[float], slots: int) -> Floats:
    array = np.asarray(values, np.float64)
    if np.isnan(array).any():
        raise Invalid(f"the {name} must be a number")
    if array.ndim and len(array) < slots:
        raise Invalid(f"the {name} covers {len(array)} slots, but the plan has {slots}")
    return array[:slots] if array.ndim else np.full(slots, array)


def _whole_watts(kw: Floats) -> Ints:
    """Rounded down, and no more than all cars together could draw."""
    return np.array(np.round(kw.clip(0, model.MAX_CARS * model.MAX_KW) * 1000, 3), np.int64)
