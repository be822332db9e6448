"""A car park's plan under one policy, and what follows from it."""

import itertools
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
    """The limit, the prices and the allowed peak that the user gave."""

    limit_kw: float | None = None
    prices: list[Decimal] | None = None  # for each slot
    allowed_peak_kw: float = 0


class UnmetNeed(NamedTuple):
    """A car that leaves short, and why. The fields are those of the JSON output."""

    session_id: str
    energy_kwh: float
    short_kwh: float
    reason: str


@dataclass(frozen=True)
class PlanResult:
    """A scenario's plan under one policy."""

    policy: str
    scenario: Scenario
    options: PlanOptions
    plan: Plan

    @cached_property
    def metrics(self) -> LoadMetrics:
        """The peak and the evenness of the load."""
        return measure(self.plan.load_kw)

    @cached_property
    def unmet(self) -> list[UnmetNeed]:
        """The cars that leave short, the worst first."""
        cars, unmet = [*self.scenario.cars.items()], []
        for car, short in self.plan.short_kwh.items():
            name, request = cars[car]
            alone = max(request.levels_kw) * (request.departure - request.arrival) / SLOTS_PER_HOUR
            reason = "its stay is too short" if alone < request.energy_kwh - 1e-9 else "the limit leaves too little"
            unmet.append(UnmetNeed(name, request.energy_kwh, max(0.001, round(short, 3)), reason))
        return sorted(unmet, key=lambda need: -need.short_kwh)

    @property
    def wanted_kwh(self) -> float:
        """The energy that all cars want."""
        return sum(request.energy_kwh for request in self.scenario.requests)

    @property
    def demand_met(self) -> float:
        """The share of the wanted energy that is delivered."""
        return max(0, 1 - sum(self.plan.short_kwh.values()) / self.wanted_kwh) if self.wanted_kwh else 1.0

    @cached_property
    def cost(self) -> Decimal | None:
        """The cost of what the cars take. Each stops when it is full, though its last slot may offer more."""
        if self.options.prices is None:
            return None
        taken = np.zeros(self.scenario.slots)
        for request, kw in zip(self.scenario.requests, self.plan.kw, strict=True):
            taken += np.diff(np.minimum(np.rint(kw * 1000).cumsum(), watt_slots(request.energy_kwh)), prepend=0)
        total = sum((price * int(amount) for price, amount in zip(self.options.prices, taken, strict=True)), Decimal())
        return (total / WATT_SLOTS_PER_KWH).quantize(Decimal("0.01"), ROUND_HALF_UP)

    def periods(self) -> list[dict[str, Any]]:
        """Return a record for each stretch of steady power, as --schedule writes them."""
        time = self.scenario.time
        return [
            {"session_id": name, "since": time(start).isoformat(), "until": time(end).isoformat(), "kw": kw.item(start)}
            for name, kw in zip(self.scenario.cars, self.plan.kw, strict=True)
            for start, end in itertools.pairwise(np.flatnonzero(np.diff(kw, prepend=0, append=0)).tolist())
            if kw[start]
        ]

    def as_json(self) -> dict[str, Any]:
        """Return the output of --json."""
        rows = ([kw or 0 for kw in row.tolist()] for row in self.plan.kw)
        return {
            "policy": self.policy,
            "start": self.scenario.start.isoformat(),
            "slot_minutes": SLOT_MINUTES,
            **{name: round(value, 6) for name, value in self.metrics._asdict().items()},
            "demand_met": round(self.demand_met, 6),
            "cost": None if self.cost is None else str(self.cost),
            "unmet": [need._asdict() for need in self.unmet],
            "left_out": self.scenario.left_out.counts(),
            "schedules": dict(zip(self.scenario.cars, rows, strict=True)),
        }


def plan_scenario(policy: str, scenario: Scenario, options: PlanOptions) -> PlanResult:
    """Plan a scenario with one policy."""
    cap_kw = np.inf if options.limit_kw is None else options.limit_kw
    price = None if options.prices is None else [*map(float, options.prices)]
    schedule = plan(policy, scenario.requests, cap_kw=cap_kw, price=price, allowed_peak_kw=options.allowed_peak_kw)
    return PlanResult(policy, scenario, options, schedule)
