"""The way in to every planner."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from csms.common.errors import Invalid
from csms.power.planning.fcfs import fcfs
from csms.power.planning.flatten import flatten
from csms.power.planning.problem import WATT_SLOTS_PER_KWH, Floats, problem_of, watt_slots
from csms.power.planning.rectangles import rectangles
from csms.power.planning.request import PLANNERS, PlanRequest

_PLANNERS = dict(zip(PLANNERS, (fcfs, rectangles, flatten), strict=True))


@dataclass(frozen=True)
class Plan:
    kw: Floats  # by car and slot: 0, or from the car's lowest level to its highest
    short_kwh: dict[int, float]  # by the car's place among the requests

    @property
    def load_kw(self) -> Floats:
        load: Floats = self.kw.sum(axis=0).round(3)
        return load


def plan(
    policy: str,
    requests: Sequence[PlanRequest],
    *,
    cap_kw: float | Sequence[float] = math.inf,
    price: Sequence[float] | None = None,
    allowed_peak_kw: float = 0,
) -> Plan:
    """The load never passes `cap_kw`, which is one number or one for each slot.

    Only `flatten` heeds `price`, which is for a kWh in each slot. It keeps the peak low first, unless `allowed_peak_kw`
    lets it rise that far to save money.

    A car whose need cannot be met gets what is possible. A car may be offered a little more than it needs, since it
    cannot be offered part of a slot.
    """
    if policy not in _PLANNERS:
        raise Invalid(f"the policy must be one of {', '.join(PLANNERS)}", field="policy")
    problem = problem_of(requests, cap_kw, price, allowed_peak_kw)
    wanting = {car: one for car, one in enumerate(problem.jobs) if one.need}
    watts = np.zeros((len(requests), len(problem.cap)))
    if wanting:
        watts[[*wanting]] = _PLANNERS[policy](problem._replace(jobs=[*wanting.values()]))
    lacking = [watt_slots(r.energy_kwh) - int(got) for r, got in zip(requests, watts.sum(axis=1), strict=True)]
    watts /= 1000
    return Plan(watts, {car: lack / WATT_SLOTS_PER_KWH for car, lack in enumerate(lacking) if lack > 0})
