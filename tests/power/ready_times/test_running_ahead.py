"""The pure forecast, held against the replay where nothing unforeseen happens."""

import random
from collections import defaultdict
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from csms.analysis.replay.model import STEP_SECONDS, ReplaySupply, ReplayVisit
from csms.analysis.replay.simulation import simulate
from csms.power.model.circuits import AvailableCurrent
from csms.power.policies.allocate import allocate
from csms.power.policies.registry import POLICIES
from csms.power.policies.types import Car
from csms.power.prediction.departure import PastStay, StatedNeed, StayForecast
from csms.power.ready_times.arrivals import usual_arrivals
from csms.power.ready_times.model import CarForecast, PresentCar, SiteScenario, SupplyPeriod, at_steady_power
from csms.power.ready_times.priority_gain import Gain, gain, with_paid_level
from csms.power.ready_times.rounding import rounded
from csms.power.ready_times.simulation import Pace, result_of, run_ahead

NOON, LINE = datetime(2026, 3, 2, 12, tzinfo=UTC), (0, 1)
MINUTE, HOUR, STEP = timedelta(minutes=1), timedelta(hours=1), timedelta(seconds=STEP_SECONDS)


def car(kwh=None, hours=None, **state):
    return Car(0, (LINE,), 6, 32, 230, StayForecast(NOON, need=StatedNeed(kwh and kwh * 1000, hours)), **state)


def scenario(limit, policy, cars, at=NOON):
    def share(these, limits):
        return allocate(these, AvailableCurrent(limits), POLICIES[policy])

    present = {key: PresentCar(replace(each, key=key), each.watts_per_amp) for key, each in enumerate(cars)}
    return SiteScenario(at, present, share, [SupplyPeriod(0, {LINE: limit})], 900)


def forecast(site, key=0):
    return result_of(run_ahead(site, [key], "staying"))[key]


def replayed(seed, policy):
    """A site as its last car arrives, and then the steps in which each car charged, and what it got."""
    chance, visits = random.Random(seed), []
    # No two come together: between equal bids, a rounding error would decide who has the last amp.
    for number, step in enumerate(sorted(chance.sample(range(12), chance.randint(1, 8)))):
        leaves, energy_wh = NOON + chance.randint(20, 100) * STEP, chance.uniform(8000, 25_000)
        visits.append(ReplayVisit(str(number), None, NOON + step * STEP, leaves, energy_wh, energy_wh, leaves))
    supply, seen, steps = ReplaySupply(chance.choice([10, 16, 25, 40, 63]), phases=1), [], defaultdict(list)

    def watched(cars, limits):
        if not seen and len(cars) == len(visits):
            seen.extend(map(replace, cars))
        return POLICIES[policy](cars, limits)

    def trace(step, visit, _):
        steps[int(visit.id)].append(datetime.fromtimestamp(step * STEP_SECONDS, UTC))

    run = simulate(visits, supply, watched, trace)
    return scenario(supply.limit_amps, policy, seen, visits[-1].arrival), steps, run.charges


@pytest.mark.parametrize("policy", POLICIES)
def test_at_the_replays_pace_it_says_just_what_the_replay_does(policy):
    for seed in range(25):
        site, steps, charges = replayed(seed, policy)
        for key, told in result_of(run_ahead(site, site.cars, "ready", Pace(STEP_SECONDS, STEP_SECONDS))).items():
            assert told.starts_at == next((at for at in steps[key] if at >= site.at), None), seed
            assert told.energy_wh == pytest.approx(charges[key].energy_wh), seed
            assert told.energy_at == charges[key].visit.departure
            if charges[key].energy_wh == charges[key].visit.energy_wh:
                assert steps[key][-1] <= told.ready_at <= steps[key][-1] + STEP, seed
                assert not told.is_short
            else:
                assert told.ready_at is None


@pytest.mark.parametrize("policy", ["fcfs", "equal", "fair", "deadline"])
def test_at_its_own_pace_it_is_close_to_the_replay(policy):
    for seed in range(15):
        site, _, charges = replayed(seed, policy)
        for key, told in result_of(run_ahead(site, site.cars, "ready")).items():
            assert told.energy_wh == pytest.approx(charges[key].energy_wh, abs=1000), seed


def test_a_charging_cars_time_counts_the_turns_that_it_gives():
    told = forecast(scenario(10, "equal", [car(2.3, amps=10), car(50)]))  # an hour of charge, in four turns
    assert told.takes_turns
    assert abs(told.ready_at - NOON - 105 * MINUTE) < MINUTE


def test_a_car_that_leaves_short_is_told_what_it_gets_and_when_it_would_be_ready():
    told = forecast(scenario(10, "equal", [car(23, 2)]))
    assert (told.is_short, round(told.energy_wh), told.energy_at) == (True, 4600, NOON + 2 * HOUR)
    assert abs(told.ready_at - NOON - 10 * HOUR) < MINUTE


def test_a_departure_that_has_passed_is_no_departure():
    told = forecast(scenario(10, "deadline", [car(4.6, 1, stayed_hours=2, energy_wh=2300)]))
    assert (told.is_short, told.energy_at) == (False, None)
    assert abs(told.ready_at - NOON - HOUR) < MINUTE


def test_a_car_with_no_need_is_told_its_start_and_what_it_can_get():
    told = forecast(scenario(10, "fcfs", [car(2.3, stayed_hours=1), car()]), 1)
    assert abs(told.starts_at - NOON - HOUR) < MINUTE
    assert (told.ready_at, told.energy_at, round(told.energy_wh, -1)) == (None, NOON + 3 * HOUR, 4600)


def test_with_no_current_nothing_is_promised():
    assert forecast(scenario(5, "fair", [car(10)])) == CarForecast()


def test_an_emergency_vehicle_goes_first():
    told = forecast(scenario(32, "equal", [car(7.36), car(7.36, level=1)]))
    assert abs(told.starts_at - NOON - HOUR) < MINUTE


def test_the_work_is_bounded_on_a_large_site():
    site = scenario(100, "fcfs", [car(50, stayed_hours=n / 2000) for n in range(2000)])
    assert sum(run_ahead(site, site.cars, "ready")) < 100_000


def test_priority_gains_nothing_alone_and_does_not_cut_a_turn_short():
    def paid_gain(site):
        return gain(forecast(site), forecast(with_paid_level(site, 0, 9)))

    assert paid_gain(scenario(32, "fair", [car(20)])) == Gain()
    in_its_turn = car(50, amps=10, seconds_since_switch=120, stayed_hours=0.1, energy_wh=100)
    assert paid_gain(scenario(10, "equal", [car(0.5), in_its_turn])) == Gain()
    assert paid_gain(scenario(10, "equal", [car(5), in_its_turn])) == Gain(is_ready_sooner=True)
    past_its_turn = replace(in_its_turn, seconds_since_switch=1000)
    assert paid_gain(scenario(10, "fcfs", [car(), past_its_turn])) == Gain(starts_sooner=True, has_more=True)


def test_a_shown_time_is_never_past_or_early_and_does_not_flicker():
    chance = random.Random(1)
    for _ in range(300):
        now = NOON + chance.uniform(0, 60) * MINUTE
        at = now + chance.choice([-5, 10, 100, 1000]) * chance.random() * MINUTE
        exact = CarForecast(ready_at=at, energy_wh=chance.uniform(0, 30_000))
        shown = rounded(exact, now)
        assert now < shown.ready_at <= max(at, now) + 15 * MINUTE
        assert shown.ready_at >= at
        assert exact.energy_wh - 1000 < shown.energy_wh <= exact.energy_wh + 1
        moved = CarForecast(ready_at=at + chance.uniform(-0.4, 0.4) * MINUTE, energy_wh=exact.energy_wh + 40)
        assert rounded(moved, now, shown) == shown
        assert rounded(exact, shown.ready_at, shown).ready_at > shown.ready_at


def test_rounding_does_not_make_a_car_late():
    leaves_at = NOON + 304 * MINUTE
    assert rounded(CarForecast(None, leaves_at - MINUTE, leaves_at, 9000), NOON).ready_at == leaves_at


def test_a_usual_day_has_the_arrivals_of_one_day():
    def stays(days):
        return [PastStay(NOON - (24 * day - hour) * HOUR, 8, 9000) for day in range(1, days + 1) for hour in (0, 5)]

    assert usual_arrivals(stays(1), NOON) == []
    assert [each.seconds / 3600 for each in usual_arrivals(stays(30), NOON + HOUR)] == [4, 23, 28, 47]


def test_a_car_that_is_not_steered_goes_on_at_its_power():
    told = at_steady_power(StatedNeed(20_000, 3), 1, 5000, 5000, NOON)
    assert (told.ready_at, told.energy_wh, told.is_short) == (NOON + 3 * HOUR, 15_000, True)
