import itertools
import math
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize, sparse

from csms.analysis.plan.sample import car_park
from csms.common.errors import Invalid
from csms.power.planning import request
from csms.power.planning.api import plan
from csms.power.planning.max_flow import Edges, flattest_flow
from csms.power.planning.metrics import measure
from csms.power.planning.request import PlanRequest
from csms.power.policies.registry import PLANNERS

every_planner = pytest.mark.parametrize("policy", PLANNERS)


def solved_by_highs(cars, price=None, peak=None):
    """The lowest peak, or the lowest cost under a peak, if cars had no lowest level."""
    who, when = zip(*((i, t) for i, car in enumerate(cars) for t in range(car.arrival, car.departure)), strict=True)
    cells, slots = len(who), max(when) + 1
    load = sparse.hstack([sparse.csr_array((np.ones(cells), (when, range(cells)))), -np.ones((slots, 1))])
    got = sparse.csr_array((np.ones(cells), (who, range(cells))), shape=(len(cars), cells + 1))
    bounds = [(0, max(cars[i].levels_kw)) for i in who] + [(0, peak)]
    goal = [0] * cells + [1] if price is None else [price[t] for t in when] + [0]
    return optimize.linprog(goal, load, np.zeros(slots), got, [car.energy_kwh * 12 for car in cars], bounds).fun


def assert_can_be_followed(result, cars, cap=math.inf):
    assert (result.load_kw <= np.asarray(cap) + 1e-9).all()
    for index, (car, kw) in enumerate(zip(cars, result.kw, strict=True)):
        on = kw.nonzero()[0]
        assert all(car.arrival <= slot < car.departure for slot in on)
        assert all(min(car.levels_kw) <= kw[slot] <= max(car.levels_kw) for slot in on)
        assert result.short_kwh.get(index, 0) == pytest.approx(max(0, car.energy_kwh - kw.sum() / 12), abs=1e-4)
        assert kw.sum() / 12 < car.energy_kwh + max(car.levels_kw) / 12


def runs(kw):
    """(first slot, the slot after the last, kW) for each stretch of steady power."""
    edges = np.diff(kw, prepend=0, append=0).nonzero()[0].tolist()
    return [(start, end, kw[start]) for start, end in itertools.pairwise(edges) if kw[start]]


@pytest.mark.parametrize(("cars", "seed"), [(2, 0), (3, 1), (5, 2), (8, 3), (12, 4), (25, 5), (60, 6)])
def test_flatten_comes_within_three_percent_of_the_lowest_peak(cars, seed):
    park = car_park(cars, seed)
    result = plan("flatten", park)
    assert_can_be_followed(result, park)
    assert not result.short_kwh
    assert result.load_kw.max() <= 1.03 * max(solved_by_highs(park), *(car.levels_kw[0] for car in park))


@every_planner
def test_any_requests_under_any_cap_give_a_plan_that_can_be_followed(policy):
    kinds = [(1.38, 3.68), (4.14, 11.04), (22.08, 4.14, 11.04), (11,), (3.7,), (10, 11)]
    for seed in range(16):
        chance, cars = random.Random(seed), []
        for _ in range(chance.randint(1, 6)):
            arrival, energy = chance.choice([0, chance.randrange(12)]), chance.choice([0, 0.01, 2.5, 6, 50])
            departure = arrival + chance.randint(-1, 18)
            cars.append(PlanRequest(arrival, departure, energy, chance.choice(kinds), chance.random() < 0.3))
        caps = [chance.choice([0, 3, 5, 12, 30, math.inf]) for _ in range(5)]
        cap = [caps[slot // 6] for slot in range(30)]
        price = chance.choice([None, [chance.choice([-0.1, 0.1, 0.3]) for _ in range(30)]])
        result = plan(policy, cars, cap_kw=cap, price=price)
        assert_can_be_followed(result, cars, cap[: len(result.load_kw)])


@every_planner
def test_a_need_that_cannot_be_met_is_named_and_the_rest_are_planned(policy):
    cars = [
        PlanRequest(0, 12, 30, (4, 11)),
        PlanRequest(0, 48, 10, (4, 11)),
        PlanRequest(5, 5, 2, (4,)),
        PlanRequest(0, 9, 0, (4,)),
    ]
    result = plan(policy, cars)
    assert result.short_kwh == {0: 19, 2: 2}
    assert_can_be_followed(result, cars)


@every_planner
def test_nothing_to_plan(policy):
    assert plan(policy, []).kw.shape == (0, 0)
    assert plan(policy, [PlanRequest(0, 6, 1, (4,))], cap_kw=0).short_kwh == {0: 1}


@every_planner
def test_a_car_that_is_charging_goes_on(policy):
    cars = [PlanRequest(0, 24, 5, (6, 10)), PlanRequest(0, 24, 5, (6, 10), charging=True)]
    assert plan(policy, cars, cap_kw=10).kw[:, 0].nonzero()[0].tolist() == [1]


def test_fcfs_starts_at_once_and_the_next_car_gets_what_is_left():
    result = plan("fcfs", [PlanRequest(1, 30, 5, (4, 12)), PlanRequest(0, 30, 3, (4, 12))], cap_kw=17)
    assert [*map(runs, result.kw)] == [[(1, 3, 4), (3, 8, 12)], [(0, 3, 12)]]


def test_rectangles_go_where_the_load_is_lowest_and_earliest():
    result = plan(
        "rectangles", [PlanRequest(0, 18, 6, (12,)), PlanRequest(1, 18, 6, (12,)), PlanRequest(2, 18, 6, (12,))]
    )
    assert [*map(runs, result.kw)] == [[(0, 6, 12)], [(6, 12, 12)], [(12, 18, 12)]]


def test_a_rectangle_shifts_to_the_end_of_its_stay_to_make_room():
    result = plan("rectangles", [PlanRequest(0, 13, 6, (12,)), PlanRequest(1, 7, 6, (12,))])
    assert [*map(runs, result.kw)] == [[(7, 13, 12)], [(1, 7, 12)]]


def test_the_best_placement_is_kept_and_not_the_last():
    # Both cars are shifted to the end, where they overlap.
    result = plan("rectangles", [PlanRequest(0, 18, 6, (12,)), PlanRequest(1, 18, 6, (12,))])
    assert [*map(runs, result.kw)] == [[(0, 6, 12)], [(6, 12, 12)]]


def test_a_rectangle_slows_down_only_if_it_still_ends_in_time():
    assert runs(plan("rectangles", [PlanRequest(0, 36, 12, (4, 24, 48))]).kw[0]) == [(0, 36, 4)]
    assert plan("rectangles", [PlanRequest(0, 35, 12, (4, 24, 48))]).load_kw.max() == 24


def test_rectangles_are_rectangles_and_beat_fcfs():
    park = car_park(60, seed=1)
    result = plan("rectangles", park)
    assert all(len(runs(kw)) == 1 and kw.max() in car.levels_kw for car, kw in zip(park, result.kw, strict=True))
    assert result.load_kw.max() < 0.6 * plan("fcfs", park).load_kw.max()


def test_a_starved_slot_gets_all_that_can_reach_it():
    edges = Edges(source=np.array([0, 1, 1]), sink=np.array([0, 0, 1]), capacity=np.array([9, 9, 9]))
    flow = flattest_flow(np.array([6, 2]), edges, base=np.array([0, 0]), headroom=np.array([9, 9]))
    assert flow.tolist() == [6, 0, 2]


def test_flatten_levels_the_load_below_the_peak_too():
    result = plan(
        "flatten", [PlanRequest(0, 12, 30, (2, 50)), PlanRequest(0, 48, 18, (2, 50)), PlanRequest(24, 48, 6, (2, 50))]
    )
    assert runs(result.load_kw) == [(0, 12, 30), (12, 48, 8)]


def test_flatten_takes_turns_where_two_lowest_levels_would_raise_the_peak():
    cars = [
        PlanRequest(0, 100, 13.9, (4.14, 11.04)),
        PlanRequest(0, 100, 14.3, (4.14, 11.04)),
        PlanRequest(9, 60, 13, (4.14, 11)),
    ]
    assert plan("flatten", cars).load_kw.max() <= 1.03 * solved_by_highs(cars)


def test_flatten_is_exact_for_equal_on_off_outlets():
    cars = [PlanRequest(car.arrival, car.departure, car.energy_kwh, (24,)) for car in car_park(30, seed=2)]
    whole = [PlanRequest(c.arrival, c.departure, math.ceil(c.energy_kwh / 2) * 2, c.levels_kw) for c in cars]
    assert plan("flatten", cars).load_kw.max() == math.ceil(solved_by_highs(whole) / 24) * 24


def test_under_a_tight_cap_small_needs_are_met_and_large_ones_get_equal_amounts():
    cars = [PlanRequest(0, 48, kwh, (2, 22)) for kwh in (80, 6, 40)]
    assert plan("flatten", cars, cap_kw=10).short_kwh == pytest.approx({0: 63, 2: 23}, abs=0.01)


def test_a_cap_at_the_planned_peak_is_enough():
    cars = [
        PlanRequest(0, 100, 13.9, (4.14, 11.04)),
        PlanRequest(0, 80, 9.3, (1.38, 3.68)),
        PlanRequest(9, 60, 13, (4.14, 22)),
    ]
    assert not plan("flatten", cars, cap_kw=plan("flatten", cars).load_kw.max()).short_kwh


@pytest.mark.parametrize("allowed_peak_kw", [0, 120])
def test_flatten_is_cheapest_under_its_peak(allowed_peak_kw):
    park, price = car_park(25, seed=7), np.repeat([0.3, 0.1, 0.4, 0.2, -0.05, 0.5], 38)
    result = plan("flatten", park, price=price, allowed_peak_kw=allowed_peak_kw)
    assert_can_be_followed(result, park, cap=allowed_peak_kw or 1.03 * solved_by_highs(park))
    assert not result.short_kwh
    cheapest = solved_by_highs(park, price, peak=max(allowed_peak_kw, result.load_kw.max()))
    assert result.load_kw @ price[: len(result.load_kw)] == pytest.approx(cheapest, rel=0.005)


def test_threads_get_the_same_plan():
    park = car_park(20, seed=3)
    with ThreadPoolExecutor(4) as pool:
        plans = [*pool.map(lambda _: plan("flatten", park).kw, range(4))]
    assert all((kw == plans[0]).all() for kw in plans)


def test_the_largest_numbers_fit():
    cars = [PlanRequest(0, 24, request.MAX_KWH, (request.MIN_KW, request.MAX_KW))] * request.MAX_CARS
    assert plan("flatten", cars).load_kw.tolist() == [request.MAX_CARS * request.MAX_KW] * 24


@pytest.mark.parametrize(
    ("cars", "options", "message"),
    [
        ([PlanRequest(0, 1, 1, (4,))] * 2001, {}, "at most 2,000 cars"),
        ([PlanRequest(0, 10**12, 1, (4,))], {}, "at most 14 days"),
        ([PlanRequest(0, 4000, 1, (4,))] * 121, {}, "at most 40,000 hours"),
        ([PlanRequest(0, 3, 1, (4,))], {"cap_kw": [5, 5]}, "covers 2 slots"),
        ([PlanRequest(0, 1, 1, (4,))], {"cap_kw": math.nan}, "must be a number"),
        ([PlanRequest(0, 1, 1, (4,))], {"price": [math.inf]}, "must be a number"),
    ],
)
def test_limits(cars, options, message):
    with pytest.raises(Invalid, match=message):
        plan("flatten", cars, **options)


@pytest.mark.parametrize("bad", [(-1, 5, 1, (4,)), (0, 5, math.nan, (4,)), (0, 5, 1, ()), (0, 5, 1, (0, 4))])
def test_bad_requests(bad):
    with pytest.raises(Invalid):
        PlanRequest(*bad)


def test_measures():
    # The paper's example of slope variation has changes of 2 and 1; here the load also switches on and off.
    assert measure(np.array([2.0, 2, 4, 4, 3, 3])) == (4, 0.75, (2 + 2 + 1 + 3) / 4, 8 / 6)
    assert measure(np.zeros(3)) == (0, 0, 0, 0)


def test_the_server_can_import_the_packages_without_numpy():
    modules = "csms.power.planning.request, csms.power.policies.registry, csms.power.feeders.model"
    subprocess.run([sys.executable, "-c", f"import sys, {modules}; assert 'numpy' not in sys.modules"], check=True)
