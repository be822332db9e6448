"""Planning a list of requests in kW, with any planner."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from csms.common.errors import Invalid
from csms.power.planning.problem import WATT_SLOTS_PER_KWH, Floats, build_problem, load_planner, watt_slots
from csms.power.planning.request import PlanRequest
from csms.power.policies.registry import PLANNERS


@dataclass(frozen=True)
class Plan:
    """The power of each car in each slot, from slot 0 to the last departure, and the needs that are not met."""

    kw: Floats  # by car and slot: 0, or from the car's lowest level to its highest
    short_kwh: dict[int, float]  # by the car's place among the requests

    @property
    def load_kw(self) -> Floats:
        """What all the cars draw together in each slot."""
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
    """Plan the requests. The load never passes `cap_kw`, which is one number or one for each slot.

    Only `flatten` heeds `price`, which is for a kWh in each slot. It keeps the peak low first, unless `allowed_peak_kw`
    lets it rise that far to save money.

    A car whose need cannot be met gets what is possible. A car may be offered a little more than it needs, since it
    cannot be offered part of a slot.
    """
    if policy not in PLANNERS:
        raise Invalid("plan-unknown-policy", policies=[*PLANNERS], field="policy")
    problem = build_problem(requests, cap_kw, price, allowed_peak_kw)
    wanting = {car: job for car, job in enumerate(problem.jobs) if job.need}
    watts = np.zeros((len(requests), len(problem.cap)))
    if wanting:
        watts[[*wanting]] = load_planner(policy)(problem._replace(jobs=[*wanting.values()]))
    lacking = [watt_slots(r.energy_kwh) - int(got) for r, got in zip(requests, watts.sum(axis=1), strict=True)]
    watts /= 1000
    return Plan(watts, {car: lack / WATT_SLOTS_PER_KWH for car, lack in enumerate(lacking) if lack > 0})
