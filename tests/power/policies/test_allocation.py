import random
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from csms.power.model.circuits import AvailableCurrent, CircuitConfig, CircuitTree
from csms.power.policies import water_filling
from csms.power.policies.allocate import allocate
from csms.power.policies.registry import POLICIES
from csms.power.policies.types import Bid, Car
from csms.power.prediction.departure import PastStay, StatedNeed, StayForecast

NOON = datetime(2026, 3, 2, 12, tzinfo=UTC)
NEWCOMER = Car(0, ((0, 1),), 6, 32, 230, StayForecast(NOON))
SWITCHED = {"min_amps": 16, "max_amps": 16}
every_policy = pytest.mark.parametrize("policy", POLICIES)


def fleet(*cars):
    return [replace(NEWCOMER, key=key, **changes) for key, changes in enumerate(cars)]


def shares(limit, policy, *cars, **options):
    given_out = allocate(fleet(*cars), AvailableCurrent({(0, 1): limit}), POLICIES[policy], **options)
    return [given_out[key] for key in range(len(cars))]


def stating(kwh=None, hours=None):
    return {"forecast": StayForecast(NOON, need=StatedNeed(kwh and kwh * 1000, hours))}


def later(car, amps, seconds):
    return replace(
        car,
        amps=amps,
        seconds_since_switch=seconds + (car.seconds_since_switch if bool(amps) == bool(car.amps) else 0),
        stayed_hours=car.stayed_hours + seconds / 3600,
        offered_hours=car.offered_hours + bool(amps) * seconds / 3600,
        energy_wh=car.energy_wh + amps * car.watts_per_amp * seconds / 3600,
    )


def run(limit, policy, hours, *cars):
    """Each car's amps, in steps of 5 minutes. A car leaves at its stated time."""
    cars = fleet(*cars)
    amps = [[] for _ in cars]
    for step in range(hours * 12):
        cars = [car for car in cars if step < 12 * (car.forecast.need.stay_hours or hours)]
        given_out = allocate(cars, AvailableCurrent({(0, 1): limit}), POLICIES[policy])
        cars = [later(car, given_out[car.key], 300) for car in cars]
        for car in cars:
            amps[car.key].append(car.amps)
    return amps


def random_site(seed):
    chance = random.Random(seed)
    circuits = [
        CircuitConfig(n, chance.randrange(n) if n else None, tuple(chance.uniform(-5, 120) for _ in range(3)))
        for n in range(chance.randint(1, 4))
    ]
    wiring, cars = CircuitTree(circuits), []
    for key in range(chance.randint(0, 14)):
        stayed, least = chance.choice([0, chance.uniform(0, 9)]), chance.choice([6, 6, 6, 8, 16])
        past = [
            PastStay(NOON - timedelta(hours=chance.uniform(9, 99)), chance.uniform(1, 20), 9000) for _ in range(key)
        ]
        need = StatedNeed(
            chance.choice([None, chance.uniform(0, 40_000)]), chance.choice([None, chance.uniform(0, 20)])
        )
        car = Car(
            key=key,
            lines=wiring.lines(chance.randrange(len(circuits)), chance.sample([1, 2, 3], chance.randint(1, 3))),
            min_amps=least,
            max_amps=chance.choice([0, least, 16, 32, 32, 63]),
            watts_per_amp=chance.choice([230, 690]),
            forecast=StayForecast(NOON, past, past, need, chance.choice([None, 20, 100])),
            amps=chance.choice([0, least, 16]),
            seconds_since_switch=chance.uniform(0, stayed * 3600),
            stayed_hours=stayed,
            offered_hours=chance.uniform(0, stayed),
            energy_wh=chance.uniform(0, 3000 * stayed),
            level=chance.choice([None] * 12 + [1, 2, 5]),
            never_pause=chance.random() < 0.1,
        )
        cars.append(car if car.level or seed % 3 else replace(car, paid_level=chance.choice([None, 1, 2])))
    return wiring, cars


@every_policy
def test_no_phase_is_overloaded_and_no_amp_is_wasted(policy):
    for seed in range(200):
        wiring, cars = random_site(seed)
        room = AvailableCurrent(wiring.limits)
        given_out = allocate(cars, room, POLICIES[policy])
        left = {
            line: limit - sum(given_out[car.key] for car in cars if line in car.lines)
            for line, limit in wiring.limits.items()
        }
        assert all(amps >= min(0, wiring.limits[line]) for line, amps in left.items())
        assert room.left == pytest.approx(left)
        for car in cars:
            amps, free = given_out[car.key], min(left[line] for line in car.lines)
            assert amps == 0 or car.min_amps <= amps <= car.max_amps, seed
            assert amps == car.max_amps or free < (1 if amps else car.min_amps), seed


@every_policy
def test_an_allocation_stands_when_it_is_made_again(policy):
    for seed in range(800 if policy == "deadline" else 200):
        wiring, cars = random_site(seed)
        first = allocate(cars, AvailableCurrent(wiring.limits), POLICIES[policy])
        cars = [later(car, first[car.key], 0.001) for car in cars]
        second = allocate(cars, AvailableCurrent(wiring.limits), POLICIES[policy])
        if policy == "deadline":  # fair shares settle once after a pause or a start
            assert [*map(bool, first.values())] == [*map(bool, second.values())], seed
            cars = [later(car, second[car.key], 0.001) for car in cars]
            first = allocate(cars, AvailableCurrent(wiring.limits), POLICIES[policy])
        assert first == second, seed


@every_policy
def test_the_short_cut_for_large_sites_changes_nothing(policy, monkeypatch):
    sites = [random_site(seed) for seed in range(60)]
    amp_by_amp = [allocate(cars, AvailableCurrent(wiring.limits), POLICIES[policy]) for wiring, cars in sites]
    monkeypatch.setattr(water_filling, "_MANY_CARS", 0)
    assert [allocate(cars, AvailableCurrent(wiring.limits), POLICIES[policy]) for wiring, cars in sites] == amp_by_amp


@every_policy
@pytest.mark.parametrize("limit", [13, 33, 50])
def test_equal_rivals_do_not_hop_from_second_to_second(policy, limit):
    running = {"amps": 6, "seconds_since_switch": 1000, "stayed_hours": 0.3, "offered_hours": 0.3, "energy_wh": 400}
    cars, seen = fleet(running | stating(20, 8), running | stating(20, 8), stating(20, 4)), set()
    for _ in range(20):
        given_out = allocate(cars, AvailableCurrent({(0, 1): limit}), POLICIES[policy])
        cars = [later(car, given_out[car.key], 1) for car in cars]
        seen.add(tuple(car.amps for car in cars))
    assert len(seen) == 1


def test_a_level_gets_the_same_whoever_comes_after_it():
    for seed in range(100):
        wiring, cars = random_site(seed)
        first = [car for car in cars if car.level and car.level <= 1 + seed % 5]
        alone, together = (
            allocate(group, AvailableCurrent(wiring.limits), POLICIES["fair"]) for group in (first, cars)
        )
        assert alone.items() <= together.items()


@pytest.mark.parametrize("policy", sorted(set(POLICIES) - {"fcfs", "round-robin"}))
@pytest.mark.parametrize(("count", "limit"), [(2, 33), (3, 60), (10, 65), (7, 200)])
def test_drivers_who_arrive_together_get_equal_shares(policy, count, limit):
    amps = shares(limit, policy, *[{}] * count)
    assert max(amps) - min(amps) <= 1


def test_water_filling_brings_the_costs_level():
    cars = fleet({}, {})
    filling = water_filling.WaterFilling(cars, AvailableCurrent({(0, 1): 20}))
    filling.fill([(cars[0], Bid(cost=0)), (cars[1], Bid(cost=4))])
    assert filling.finish() == {0: 12, 1: 8}


def test_fcfs_serves_in_order_of_arrival():
    assert shares(40, "fcfs", {"stayed_hours": 1}, {}, {"stayed_hours": 2}) == [8, 0, 32]


def test_round_robin_gives_equal_turns():
    assert run(16, "round-robin", 1, SWITCHED, SWITCHED) == [([16] * 3 + [0] * 3) * 2, ([0] * 3 + [16] * 3) * 2]
    assert [sum(amps) / 72 for amps in run(44, "round-robin", 6, {}, {}, {})] == pytest.approx([44 / 3] * 3, abs=0.5)


def test_fair_solves_the_papers_equation():
    # ρ = 0.5 gives (0.5 × 32 × 8 − 96) / 4 = 8 A, and 16 A to the newcomer: 24 A in all.
    first = {"stayed_hours": 4, "energy_wh": 96 * 230}
    assert shares(24, "fair", first, {}) == [8, 16]
    assert shares(24, "equal", first, {}) == [12, 12]


def test_under_fair_a_car_whose_share_is_below_the_least_current_shares_time():
    # With 24 A for the two, the equation gives it 8 A after 96 Ah, and 2 A after 168 Ah.
    ahead = {"stayed_hours": 4, "amps": 12, "seconds_since_switch": 900}
    assert [shares(24, "fair", ahead | {"energy_wh": hours * 230}, {}) for hours in (96, 168)] == [[8, 16], [0, 24]]


def test_fair_time_evens_out_the_part_of_a_stay_with_fewer_switches_than_round_robin():
    cars = SWITCHED | stating(hours=4), SWITCHED | stating(hours=12)
    short, long = run(16, "fair-time", 12, *cars)
    assert [sum(amps) / 16 / len(amps) for amps in (short, long)] == pytest.approx([0.75, 0.75], abs=0.05)
    assert switches(short) <= switches(run(16, "round-robin", 12, *cars)[0]) / 3


def switches(amps):
    return sum(bool(amps[step]) != bool(amps[step - 1]) for step in range(1, len(amps)))


def test_deadline_serves_the_least_slack_first():
    assert shares(32, "deadline", stating(10, 12), stating(14, 2)) == [0, 32]


def test_deadline_judges_slack_by_what_the_circuit_can_give():
    # At 32 A the second would have less slack. At 10 A the first needs 8 of its 9 hours, and the second 1 of its 3.
    assert shares(10, "deadline", stating(18.4, 9), stating(2.3, 3)) == [10, 0]


def test_under_deadline_a_running_car_gives_way_before_another_is_late():
    running = SWITCHED | {"amps": 16, "seconds_since_switch": 900}
    assert shares(16, "deadline", running | stating(3.68, 3), SWITCHED | stating(3.68, 1.5)) == [0, 16]
    assert shares(16, "deadline", running | stating(3.68, 9), SWITCHED | stating(3.68, 7.5)) == [16, 0]


def test_under_deadline_a_car_that_is_nearly_done_keeps_only_what_nobody_wants():
    nearly = stating(10, 1) | {"energy_wh": 9810}  # 10 A for five minutes
    assert [shares(limit, "deadline", nearly, stating(20, 12)) for limit in (32, 50)] == [[10, 22], [18, 32]]
    assert shares(32, "deadline", nearly | {"stayed_hours": 0.9}, stating(20, 12)) == [32, 0]


def test_forecast_serves_the_driver_who_usually_leaves_soon():
    def staying(hours):
        return {"forecast": StayForecast(NOON, [PastStay(NOON - timedelta(days=n), hours, 9000) for n in range(1, 9)])}

    assert shares(32, "forecast", staying(19), staying(2)) == [0, 32]
    assert shares(32, "forecast", staying(19) | {"stayed_hours": 18}, staying(19)) == [32, 0]
    having_had_much, new = shares(32, "forecast", staying(2) | {"energy_wh": 5000}, staying(2))
    assert having_had_much < new


def test_under_deadline_a_driver_who_states_nothing_gets_their_fair_share():
    assert shares(36, "deadline", {}, stating(10, 12), stating(14, 2)) == [12, 0, 24]


@pytest.mark.parametrize("over", [{"energy_wh": 14_000, "stayed_hours": 1}, {"stayed_hours": 3}])
def test_a_need_that_is_met_or_past_counts_as_none(over):
    cars = stating(14, 2) | over, {}
    assert shares(32, "deadline", *cars) == shares(32, "fair", *cars)


@pytest.mark.parametrize("policy", ["round-robin", "equal", "fair", "deadline"])
def test_cars_take_turns_of_a_quarter_of_an_hour(policy):
    running = {"amps": 10, "energy_wh": 500, "stayed_hours": 0.25}
    assert shares(10, policy, running | {"seconds_since_switch": 899}, {}) == [10, 0]
    assert shares(10, policy, running | {"seconds_since_switch": 900}, {}) == [0, 10]
    assert shares(10, policy, running | {"seconds_since_switch": 60}, {}, turn_seconds=60) == [0, 10]


def test_under_equal_the_longest_wait_goes_first():
    assert shares(10, "equal", {"seconds_since_switch": 5}, {"seconds_since_switch": 50}) == [0, 10]


@every_policy
def test_paid_levels_come_in_order_after_emergency_vehicles(policy):
    assert shares(80, policy, {}, {"paid_level": 2}, {"paid_level": 1}, {"level": 5}) == [0, 16, 32, 32]


@every_policy
def test_an_hours_wait_earns_a_turn_ahead_of_a_paid_level(policy):
    ordinary, paid = run(32, policy, 2, {}, {"paid_level": 1})
    assert ordinary == [0] * 12 + [6] * 3 + [0] * 9
    assert paid == [32] * 12 + [26] * 3 + [32] * 9


@every_policy
def test_nobody_starves_below_paid_levels(policy):
    assert all(any(amps) for amps in run(6, policy, 4, {"paid_level": 1}, {"paid_level": 2}, {}, {}))


@every_policy
def test_waiting_never_outranks_an_emergency_vehicle(policy):
    assert shares(32, policy, {"seconds_since_switch": 1e6, "never_pause": True}, {"level": 5}) == [0, 32]


@every_policy
def test_a_car_that_must_not_be_paused_is_not(policy):
    assert min(run(13, policy, 3, {"paid_level": 1}, stating(20, 3), {}, {"never_pause": True})[3]) >= 6
