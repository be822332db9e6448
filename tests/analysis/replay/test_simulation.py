import random
from collections import Counter
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from scipy.optimize import linprog

from csms.analysis.replay import optimum
from csms.analysis.replay.demand import ReplayDemand, by_arrival
from csms.analysis.replay.model import ReplaySupply, ReplayVisit
from csms.analysis.replay.optimum import optimum_met
from csms.analysis.replay.sample import sample
from csms.analysis.replay.scores import score
from csms.analysis.replay.simulation import simulate
from csms.analysis.replay.trials import TrialRunner, fresh_policy
from csms.analysis.reporting.progress import Progress
from csms.common.errors import Failure
from csms.power.policies.registry import FOR_STATED_NEEDS, POLICIES

NOON = datetime(2026, 3, 2, 12, tzinfo=UTC)
AMP_STEP_WH = 230 / 12
every_policy = pytest.mark.parametrize("policy", POLICIES)


def visit(name, arrives, leaves, wh, driver=None):
    return ReplayVisit(name, driver, NOON + timedelta(minutes=arrives), NOON + timedelta(minutes=leaves), wh)


def random_visits(seed, count=12):
    chance, visits = random.Random(seed), []
    for n in range(count):
        arrives = chance.uniform(0, 20 * count)
        leaves = arrives + chance.uniform(10, 150)
        visits.append(visit(f"v{n}", arrives, leaves, chance.uniform(200, 9000), chance.choice("abc")))
    return by_arrival(visits)


def offers(visits, limit, policy):
    rows = []
    run = simulate(
        visits, ReplaySupply(limit, 1), fresh_policy(policy), lambda step, one, amps: rows.append((step, one.id, amps))
    )
    return rows, run


def test_a_car_is_there_for_whole_steps_and_takes_what_it_wants():
    short, full = visit("short", 1, 19, 9000), visit("full", 60, 600, 40 * AMP_STEP_WH)
    rows, run = offers([short, full], 100, "fair")
    noon = round(NOON.timestamp() / 300)
    assert [(step - noon, amps) for step, _, amps in rows] == [(1, 32), (2, 32), (12, 32), (13, 32)]
    assert [charge.energy_wh / AMP_STEP_WH for charge in run.charges] == pytest.approx([64, 40])


def test_the_scores_of_two_cars_that_take_turns():
    _, run = offers([visit("a", 0, 60, 120 * AMP_STEP_WH), visit("b", 0, 60, 60 * AMP_STEP_WH)], 10, "equal")
    result = score("equal", run)
    assert (result.demand_met, result.p10_met) == pytest.approx((120 / 180, 0.55))
    assert (result.peak_amps, result.pauses_per_charge, result.alpha, result.beta) == (10, 1.5, 1, pytest.approx(1))
    assert (result.longest_wait_minutes, result.median_wait_minutes) == (15, 15)


def test_a_wait_runs_from_the_arrival_until_the_car_has_current_or_leaves():
    first = visit("first", 0, 600, 360 * AMP_STEP_WH)  # full after three hours
    later = [visit("served", 10, 600, 100), visit("leaves", 20, 50, 100), visit("late", 140, 600, 100)]
    result = score("fcfs", offers([first, *later], 10, "fcfs")[1])
    assert (result.longest_wait_minutes, result.median_wait_minutes) == (170, 45)
    alone = score("fcfs", offers([first], 10, "fcfs")[1])
    assert (alone.longest_wait_minutes, alone.median_wait_minutes) == (0, 0)


@every_policy
def test_no_policy_breaks_the_limit_or_beats_the_optimum(policy):
    for seed in range(8):
        visits, load = random_visits(seed), Counter()
        rows, run = offers(visits, 20.5, policy)
        for step, _, amps in rows:
            load[step] += amps
        assert max(load.values()) == 20
        assert min(amps for *_, amps in rows) >= 6
        assert score(policy, run).demand_met <= optimum_met(visits, ReplaySupply(20.5, 1)) + 1e-6


@every_policy
def test_no_policy_sees_the_future(policy):
    visits = random_visits(1, 60)
    rows, _ = offers(visits, 25, policy)
    for cut in (visits[30].first_step, visits[50].first_step):
        offered = Counter()
        for step, name, amps in rows:
            offered[name] += amps * AMP_STEP_WH * (step < cut)
        changed = [
            replace(
                one,
                departure=one.departure + timedelta(hours=5 * (one.end_step >= cut)),
                energy_wh=one.energy_wh * (1 if offered[one.id] >= one.energy_wh else 3),
            )
            for one in visits
        ]
        other, _ = offers(changed, 25, policy)
        assert [row for row in other if row[0] < cut] == [row for row in rows if row[0] < cut]
        assert other != rows


@pytest.mark.parametrize("policy", FOR_STATED_NEEDS)
def test_with_no_energy_stated_the_policies_for_needs_are_fair(policy):
    visits = [replace(one, requested_departure=one.departure) if one.driver == "a" else one for one in random_visits(0)]
    assert offers(visits, 20, policy)[0] == offers(visits, 20, "fair")[0]


@pytest.mark.parametrize("policy", ["rectangles", "flatten"])
def test_a_planned_policy_meets_stated_needs_with_a_lower_peak(policy):
    demand = ReplayDemand("", [visit(name, 0, 600, 7000) for name in "abcd"]).with_true_needs()
    result = TrialRunner(demand, ReplaySupply(0, 1), Progress()).score(policy, 128)
    assert (result.demand_met, result.peak_amps <= 64) == (1, True)


def test_the_optimum_is_that_of_a_linear_programme():
    for seed in range(10):
        visits, supply = random_visits(seed), ReplaySupply(10 + 5 * seed, 1, max_amps=16)
        cars, steps = np.array([(n, t) for n, v in enumerate(visits) for t in range(v.first_step, v.end_step)]).T
        wanted = [one.energy_wh / AMP_STEP_WH for one in visits]
        sums = np.vstack([np.unique(cars)[:, None] == cars, np.unique(steps)[:, None] == steps])
        most = [*wanted, *[supply.limit_amps] * len(set(steps))]
        best = -linprog(-np.ones(len(cars)), sums, most, bounds=(0, 16)).fun
        assert optimum_met(visits, supply) == pytest.approx(best / sum(wanted), abs=1e-6)


def test_an_optimum_that_is_too_large_is_refused(monkeypatch):
    monkeypatch.setattr(optimum, "MAX_EDGES", 5)
    with pytest.raises(Failure, match="too many cars"):
        optimum_met(random_visits(0), ReplaySupply(6, 1))


def test_knowing_habits_beats_sharing_and_knowing_needs_is_near_the_optimum():
    demand, supply = sample(0), ReplaySupply(32)
    visits, stated = demand.visits[:330], demand.with_true_needs().visits[:330]
    fair, forecast, deadline = (
        score(policy, simulate(these, supply, POLICIES[policy]))
        for policy, these in (("fair", visits), ("forecast", visits), ("deadline", stated))
    )
    assert forecast.demand_met > fair.demand_met + 0.02
    assert forecast.p10_met > fair.p10_met + 0.1
    assert deadline.demand_met > optimum_met(visits, supply) - 0.01
    assert (forecast.pauses_per_charge < 5, deadline.pauses_per_charge < 1) == (True, True)
    assert max(fair.longest_wait_minutes, forecast.longest_wait_minutes) <= 120
