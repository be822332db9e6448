import random
from dataclasses import replace

import pytest

from csms.power.model.circuits import AvailableCurrent, CircuitConfig, CircuitTree
from csms.power.policies.allocate import allocate
from csms.power.policies.registry import POLICIES
from csms.power.prediction.departure import PastStay, StayForecast
from tests.power.policies.test_allocation import NEWCOMER, NOON, SWITCHED, later, run, shares, stating
from tests.support.waiting import until

bounded = pytest.mark.parametrize("policy", ["fair", "fair-time", "forecast"])


def staying(hours):
    return {"forecast": StayForecast(NOON, [PastStay(NOON, hours, 9000)] * 5)}


def longest_wait(visits, limits, policy, turn_minutes=15):
    """In minutes. A visit is a car, and the 5-minute steps at which it comes and goes."""
    cars, longest = [], 0
    for step in range(max(end for *_, end in visits)):
        cars = [car for car in cars if step < visits[car.key][2]] + [car for car, start, _ in visits if start == step]
        given_out = allocate(cars, AvailableCurrent(limits), POLICIES[policy], 60 * turn_minutes)
        cars = [later(car, given_out[car.key], 300) for car in cars]
        longest = max([longest, *(car.seconds_since_switch / 60 for car in cars if not car.amps)])
    return longest


def minutes_paused(amps):
    return 5 * max(map(len, "".join(" " if one else "0" for one in amps).split(" ")))


def random_day(seed):
    """Cars come in a rush or one by one, and their drivers' habits mislead."""
    chance = random.Random(seed)
    below = [CircuitConfig(n, 0, (chance.randint(6, 20),) * 3) for n in range(1, chance.randint(1, 3))]
    wiring, visits = CircuitTree([CircuitConfig(0, None, (chance.randint(6, 32),) * 3), *below]), []
    for key in range(chance.randint(2, 16)):
        lines, start = wiring.lines(chance.randint(0, len(below)), [1]), chance.choice([0, chance.randrange(60)])
        car = replace(NEWCOMER, key=key, lines=lines, **staying(chance.choice([1, 3, 14, 40])))
        visits.append((car, start, start + chance.randint(12, 90)))
    return visits, wiring.limits


@bounded
@pytest.mark.parametrize("turn_minutes", [7, 15, 50, 90, 180])
def test_no_wait_is_over_two_hours_unless_equal_turns_take_longer(policy, turn_minutes):
    for seed in range(turn_minutes, turn_minutes + 15):
        day = random_day(seed)
        if (minutes := longest_wait(*day, policy, turn_minutes)) > 120:
            assert minutes <= longest_wait(*day, "equal", turn_minutes), seed


@bounded
def test_a_crowd_too_large_for_two_hours_takes_equal_turns(policy):
    cars = [staying(hours) for hours in range(1, 13)]
    amps = run(6, policy, 7, *cars)
    assert (amps, max(map(minutes_paused, amps))) == (run(6, "equal", 7, *cars), 165)


@bounded
def test_a_car_that_needs_more_is_not_passed_for_ever_by_cars_that_need_less(policy):
    # The small ones begin their turns at different times, so no one turn's end frees enough.
    visits = [(replace(NEWCOMER, key=key, **staying(1)), key, 100) for key in range(5)]
    visits.append((replace(NEWCOMER, key=5, **SWITCHED, **staying(40)), 5, 100))
    assert longest_wait(visits, {(0, 1): 18}, policy) <= 120


@bounded
def test_room_that_is_kept_for_a_car_that_never_pauses_does_not_count_for_turns(policy):
    amps = run(18, policy, 9, *[{"never_pause": True}] * 2, *(staying(hours) for hours in (1, 2, 3, 30, 30, 30)))
    assert max(map(minutes_paused, amps)) <= 120


def test_a_long_wait_earns_the_least_current_and_no_more():
    waiting, hurried = staying(40) | {"stayed_hours": 2}, staying(1)
    given = [shares(20, "forecast", waiting | {"seconds_since_switch": 60 * n}, hurried) for n in (114, 115)]
    assert given == [[0, 20], [6, 14]]


def test_under_deadline_only_those_who_state_a_need_may_wait_longer():
    ahead = staying(40) | {"stayed_hours": 1, "offered_hours": 1, "energy_wh": 30_000}
    silent, patient, _ = run(10, "deadline", 6, ahead, stating(2, 20), stating(14, 6))
    assert minutes_paused(silent) <= 120 < minutes_paused(patient)


def test_under_deadline_a_crowd_that_states_nothing_leaves_turns_for_a_stated_need():
    stated, *_ = run(6, "deadline", 8, stating(10, 8), *[staying(2)] * 10)
    assert sum(map(bool, stated)) >= 3


async def test_a_live_car_has_its_turn_within_two_hours_even_if_the_server_restarts(alpha, wire, clock):
    await alpha.yard(2, limit_amps=10, turn_minutes=5)
    ahead, late = await wire("CP0"), await wire("CP1")
    await ahead.start("T0", wh=0, at=clock.stamp(120))
    await ahead.report(40_000)
    await until(lambda: ahead.limit, 10)
    await late.start("T1", at=clock.stamp())
    await until(lambda: (ahead.limit, late.limit), (0, 10), seconds=6 * 60)
    paused_tick = clock.monotonic()
    for minutes in (50, 109):
        await clock.jump(paused_tick + 60 * minutes - clock.monotonic())
        await alpha.restart()
        for charger in (ahead, late):
            await charger.connect(boot=False)
    await until(lambda: ahead.limit, 10, seconds=120)
    assert (clock.monotonic() - paused_tick) / 60 == pytest.approx(110, abs=1)
