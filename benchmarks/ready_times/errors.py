"""Replays a crowded site, takes forecasts as drivers would see them, and compares them with what then happened.

Drivers state their true energy and departure. They look at the ready time on plugging in, and at the start when their
car first has to wait.
"""

import bisect
import statistics
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from benchmarks.markdown import table
from csms.analysis.replay.demand import from_file
from csms.analysis.replay.model import STEP_HOURS, STEP_SECONDS, ReplaySupply, ReplayVisit
from csms.analysis.replay.simulation import simulate
from csms.power.model.circuits import AvailableCurrent
from csms.power.policies.allocate import allocate
from csms.power.policies.registry import POLICIES
from csms.power.policies.types import Car, SharingLimits
from csms.power.prediction.departure import PastStay
from csms.power.ready_times.arrivals import HISTORY, usual_arrivals
from csms.power.ready_times.model import (
    CarForecast,
    PresentCar,
    SiteScenario,
    SupplyPeriod,
    at_steady_power,
    falls_short,
)
from csms.power.ready_times.rounding import rounded
from csms.power.ready_times.simulation import Goal, result_of, run_ahead
from csms.tabular.columns import FileHints

SUPPLY = ReplaySupply(100, phases=1)
POLICY_NAMES = "fair", "equal", "forecast", "deadline"
EVERY = 10  # of the records, every so many is a driver who looks
CONNECTORS = 100
MINUTE = timedelta(minutes=1)
FORECAST, NO_ARRIVALS, STEADY = "Forecast", "With no later arrivals", "At this power"


class Look(NamedTuple):
    """What a driver was told by each method, and what happened."""

    told: dict[str, CarForecast]
    told_waiting: dict[str, CarForecast]
    starts_at: datetime | None
    ready_at: datetime | None
    is_short: bool


def looks(visits: Sequence[ReplayVisit], policy: str, *, all_state: bool, every: int = EVERY) -> list[Look]:
    """Replay the records, and forecast for each driver who looks, from the state of the site as they arrive."""
    lookers = {key for key, v in enumerate(visits) if key % every == 0 and v.arrival > visits[0].arrival + HISTORY}
    visits = [
        replace(v, requested_wh=v.energy_wh, requested_departure=v.departure) if all_state or key in lookers else v
        for key, v in enumerate(visits)
    ]
    on_arrival: dict[int, list[Car]] = {}
    on_waiting: dict[int, list[Car]] = {}
    offers: dict[str, list[tuple[int, int]]] = defaultdict(list)

    def watched(cars: Sequence[Car], limits: SharingLimits) -> dict[int, int]:
        shares = POLICIES[policy](cars, limits)
        for key in lookers.intersection(shares):
            if key not in on_arrival:
                on_arrival[key] = [*map(replace, cars)]
            if key not in on_waiting and not shares[key]:
                on_waiting[key] = [*map(replace, cars)]
        return shares

    run = simulate(visits, SUPPLY, watched, lambda step, visit, amps: offers[visit.id].append((step, amps)))
    ended = sorted((charge for charge in run.charges if charge.energy_wh), key=lambda charge: charge.visit.departure)
    ends = [charge.visit.departure for charge in ended]
    stays = [PastStay(c.visit.arrival, (c.visit.departure - c.visit.arrival) / MINUTE / 60, c.energy_wh) for c in ended]

    def forecasts(key: int, cars: list[Car], step: int, goal: Goal) -> dict[str, CarForecast]:
        now = _time(visits[key], step)
        known = stays[bisect.bisect(ends, now - HISTORY) : bisect.bisect(ends, now)]
        scenario = _scenario(cars, policy, known, now)
        both = {FORECAST: scenario, NO_ARRIVALS: scenario._replace(arrivals=())}
        return {name: rounded(result_of(run_ahead(each, [key], goal))[key], now) for name, each in both.items()}

    found = []
    for key, cars in on_arrival.items():
        visit, got_wh, steps = visits[key], run.charges[key].energy_wh, offers[visits[key].id]
        told, amps = forecasts(key, cars, visit.first_step, "staying"), dict(steps).get(visit.first_step, 0)
        now, watts = _time(visit, visit.first_step), amps * SUPPLY.watts_per_amp
        told[STEADY] = at_steady_power(visit.need, 0, 0, watts, now) if watts else CarForecast()
        ready_at = starts_at = None
        if got_wh >= visit.energy_wh:
            rest_wh = visit.energy_wh - sum(amps for _, amps in steps[:-1]) * SUPPLY.wh_per_amp_step
            ready_at = _time(visit, steps[-1][0] + rest_wh / (steps[-1][1] * SUPPLY.wh_per_amp_step))
        told_waiting = {}
        if waiting := on_waiting.get(key):
            since = visit.first_step + round(next(car.stayed_hours for car in waiting if car.key == key) / STEP_HOURS)
            told_waiting = forecasts(key, waiting, since, "start")
            starts_at = next((_time(visit, step) for step, _ in steps if step > since), None)
        found.append(Look(told, told_waiting, starts_at, ready_at, falls_short(visit.need, got_wh)))
    return found


def _time(visit: ReplayVisit, step: float) -> datetime:
    return datetime.fromtimestamp(step * STEP_SECONDS, visit.arrival.tzinfo)


def _scenario(cars: list[Car], policy: str, stays: list[PastStay], now: datetime) -> SiteScenario:
    new = replace(cars[0], amps=0, seconds_since_switch=0, stayed_hours=0, offered_hours=0, energy_wh=0)
    return SiteScenario(
        now,
        {car.key: PresentCar(car, car.watts_per_amp) for car in cars},
        lambda these, limits: allocate(these, AvailableCurrent(limits), POLICIES[policy]),
        [SupplyPeriod(0, dict.fromkeys(new.lines, SUPPLY.amps_for_cars))],
        SUPPLY.turn_seconds,
        usual_arrivals(stays, now),
        [new] * CONNECTORS,
    )


def _errors(pairs: list[tuple[datetime | None, datetime | None]]) -> str:
    """The median and the 90th percentile of the error's size, and its mean, in minutes. Below 0 is too early."""
    errors = [(told - real) / MINUTE for told, real in pairs if told and real]
    if len(errors) < 2:
        return "none"
    sizes = statistics.quantiles(map(abs, errors), n=10, method="inclusive")
    return f"{sizes[4]:.0f} / {sizes[8]:.0f} / {statistics.fmean(errors):+.0f} ({len(errors)})"


def _share(found: list[Look], test: Callable[[Look], bool]) -> str:
    return f"{sum(map(test, found))} of {len(found)}"


def _row(found: list[Look], method: str) -> list[str]:
    return [
        _errors(
            [(look.told_waiting[method].starts_at, look.starts_at) for look in found if method in look.told_waiting]
        ),
        _errors([(look.told[method].ready_at, look.ready_at) for look in found]),
        _share([look for look in found if look.told[method].is_short], lambda look: look.is_short),
        _share([look for look in found if look.is_short], lambda look: not look.told[method].is_short),
    ]


def report(records: Path, policies: Sequence[str] = POLICY_NAMES, every: int = EVERY) -> str:
    visits, rows = from_file(records, FileHints()).visits, []
    for policy in policies:
        for who, all_state in (("Everybody", True), ("This driver", False)):
            found = looks(visits, policy, all_state=all_state, every=every)
            rows += [[f"`{policy}`", who, name, *_row(found, name)] for name in (FORECAST, NO_ARRIVALS, STEADY)]
    headings = "Policy", "Who states a need", "Method", "Start", "Ready", "Warnings that were right", "Short, unwarned"
    return f"{len(found)} drivers look. Errors: median / 90th percentile / bias (cars).\n\n{table(headings, rows)}"
