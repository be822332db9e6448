"""A car park's plan under one policy, and what follows from it."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import ROUND_HALF_UP, Decimal
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from csms.analysis.plan.scenario import Scenario
from csms.power.model.time import SLOT_MINUTES, SLOTS_PER_HOUR
from csms.power.planning.api import Plan, plan
from csms.power.planning.metrics import LoadMetrics, measure
from csms.power.planning.problem import WATT_SLOTS_PER_KWH, watt_slots


class PlanOptions(NamedTuple):
    limit_kw: float | None = None
    prices: list[Decimal] | None = None  # for each slot
    allowed_peak_kw: float = 0


class Unmet(NamedTuple):
    session_id: str
    energy_kwh: float
    short_kwh: float
    reason: str


class PowerPeriod(NamedTuple):
    """A stretch of steady power."""

    car: int
    start: int
    end: int
    kw: float


@dataclass(frozen=True)
class PlanResult:
    policy: str
    park: Scenario
    terms: PlanOptions
    plan: Plan

    @cached_property
    def measures(self) -> LoadMetrics:
        return measure(self.plan.load_kw)

    @cached_property
    def unmet(self) -> list[Unmet]:
        """The worst first."""
        cars, unmet = [*self.park.cars.items()], []
        for car, short in self.plan.short_kwh.items():
            name, request = cars[car]
            alone = max(request.levels_kw) * (request.departure - request.arrival) / SLOTS_PER_HOUR
            reason = "its stay is too short" if alone < request.energy_kwh - 1e-9 else "the limit leaves too little"
            unmet.append(Unmet(name, request.energy_kwh, max(0.001, round(short, 3)), reason))
        return sorted(unmet, key=lambda one: -one.short_kwh)

    @property
    def wanted_kwh(self) -> float:
        return sum(request.energy_kwh for request in self.park.requests)

    @property
    def demand_met(self) -> float:
        return max(0, 1 - sum(self.plan.short_kwh.values()) / self.wanted_kwh) if self.wanted_kwh else 1.0

    @cached_property
    def cost(self) -> Decimal | None:
        """Of what the cars take: each stops when it is full, though its last slot may offer more."""
        if self.terms.prices is None:
            return None
        taken = np.zeros(self.park.slots)
        for request, kw in zip(self.park.requests, self.plan.kw, strict=True):
            taken += np.diff(np.minimum(np.rint(kw * 1000).cumsum(), watt_slots(request.energy_kwh)), prepend=0)
        total = sum((price * int(amount) for price, amount in zip(self.terms.prices, taken, strict=True)), Decimal())
        return (total / WATT_SLOTS_PER_KWH).quantize(Decimal("0.01"), ROUND_HALF_UP)

    def periods(self) -> Iterator[PowerPeriod]:
        for car, kw in enumerate(self.plan.kw):
            edges = np.flatnonzero(np.diff(kw, prepend=0, append=0)).tolist()
            for start, end in itertools.pairwise(edges):
                if kw[start]:
                    yield PowerPeriod(car, start, end, float(kw[start]))

    def period_records(self) -> list[dict[str, Any]]:
        names, time = [*self.park.cars], self.park.time
        return [
            {"session_id": names[car], "since": time(start).isoformat(), "until": time(end).isoformat(), "kw": kw}
            for car, start, end, kw in self.periods()
        ]

    def as_json(self) -> dict[str, Any]:
        return {
            "policy": self.policy,
            "start": self.park.start.isoformat(),
            "slot_minutes": SLOT_MINUTES,
            **{name: round(value, 6) for name, value in self.measures._asdict().items()},
            "demand_met": round(self.demand_met, 6),
            "cost": None if self.cost is None else str(self.cost),
            "unmet": [one._asdict() for one in self.unmet],
            "left_out": self.park.left_out.counts(),
            "schedules": {
                name: [kw or 0 for kw in row.tolist()] for name, row in zip(self.park.cars, self.plan.kw, strict=True)
            },
        }


def outcome(policy: str, park: Scenario, terms: PlanOptions) -> PlanResult:
    result = plan(
        policy,
        park.requests,
        cap_kw=np.inf if terms.limit_kw is None else terms.limit_kw,
        price=None if terms.prices is None else [*map(float, terms.prices)],
        allowed_peak_kw=terms.allowed_peak_kw,
    )
    return PlanResult(policy, park, terms, result)
