from dataclasses import replace
from datetime import UTC, datetime
from typing import get_args

import pytest
from hypothesis import given
from hypothesis import strategies as st

from csms.fleet.admin_sites import PolicyName
from csms.power.allocation import allocate
from csms.power.policies import POLICIES, Car
from csms.power.prediction import Need, Outlook, Stay
from csms.power.wiring import Circuit, Room, Wiring

NOON = datetime(2026, 3, 2, 12, tzinfo=UTC)
NEWCOMER = Car(0, ((0, 1),), 6, 32, 1, Outlook(NOON))


def shares(limit, policy, *cars):
    cars = [replace(NEWCOMER, key=key, **changes) for key, changes in enumerate(cars)]
    given_out = allocate(cars, Room({(0, 1): limit}), POLICIES[policy])
    return [given_out[car.key] for car in cars]


@st.composite
def sites(draw):
    limits = st.tuples(*[st.floats(0, 120)] * 3)
    circuits = [
        Circuit(n, draw(st.integers(0, n - 1)) if n else None, draw(limits)) for n in range(draw(st.integers(1, 4)))
    ]
    wiring = Wiring(circuits)
    car = st.builds(
        Car,
        key=st.just(0),
        lines=st.builds(wiring.lines, st.integers(0, len(circuits) - 1), st.sets(st.integers(1, 3), min_size=1)),
        min_amps=st.just(6),
        max_amps=st.integers(6, 63),
        level=st.none() | st.integers(1, 5),
        amps=st.sampled_from([0, 6, 16]),
        seconds_since_switch=st.floats(0, 2000),
        stayed_hours=st.floats(0, 5),
        outlook=st.floats(5.25, 20).map(lambda hours: Outlook(NOON, need=Need(stay_hours=hours))),
        watts_per_amp=st.just(1),
        energy_wh=st.floats(0, 100),
    )
    return wiring, [replace(each, key=key) for key, each in enumerate(draw(st.lists(car, max_size=12)))]


def test_every_policy_that_a_site_can_name_exists():
    assert set(get_args(PolicyName)) == set(POLICIES)


@given(sites(), st.sampled_from(sorted(POLICIES)))
def test_no_line_is_overloaded_and_no_amp_is_wasted(site, policy):
    wiring, cars = site
    given_out = allocate(cars, Room(wiring.limits), POLICIES[policy])
    left = {
        line: limit - sum(given_out[car.key] for car in cars if line in car.lines)
        for line, limit in wiring.limits.items()
    }
    assert min(left.values()) >= 0
    for car in cars:
        amps, free = given_out[car.key], min(left[line] for line in car.lines)
        assert (amps == 0 and free < 6) or amps == car.max_amps or (6 <= amps < car.max_amps and free < 1)


@given(sites(), st.integers(1, 5))
def test_a_level_gets_the_same_whoever_comes_after_it(site, level):
    wiring, cars = site
    first = [car for car in cars if car.level and car.level <= level]
    alone, together = (allocate(group, Room(wiring.limits), POLICIES["fair"]) for group in (first, cars))
    assert alone.items() <= together.items()


@given(st.integers(1, 10), st.integers(60, 400), st.sampled_from(sorted(POLICIES)))
def test_drivers_who_arrive_together_get_equal_shares(count, limit, policy):
    amps = shares(limit, policy, *[{}] * count)
    assert max(amps) - min(amps) <= 1


def test_fair_solves_the_papers_equation():
    # ρ = 0.5 gives (0.5 × 32 × 8 − 96) / 4 = 8 A, and 16 A to the newcomer: 24 A in all.
    assert shares(24, "fair", {"stayed_hours": 4, "energy_wh": 96}, {}) == [8, 16]
    assert shares(24, "equal", {"stayed_hours": 4, "energy_wh": 96}, {}) == [12, 12]


@pytest.mark.parametrize("policy", POLICIES)
def test_cars_take_turns_of_a_quarter_of_an_hour(policy):
    running = {"amps": 10, "energy_wh": 2, "stayed_hours": 0.2}
    assert shares(10, policy, running | {"seconds_since_switch": 899}, {}) == [10, 0]
    assert shares(10, policy, running | {"seconds_since_switch": 900}, {}) == [0, 10]


def test_under_equal_the_longest_wait_goes_first():
    assert shares(10, "equal", {"seconds_since_switch": 5}, {"seconds_since_switch": 50}) == [0, 10]


@pytest.mark.parametrize("policy", POLICIES)
def test_an_odd_amp_does_not_hop_between_cars(policy):
    assert shares(33, policy, {"amps": 16}, {"amps": 17, "energy_wh": 0.1}) == [16, 17]


@pytest.mark.parametrize(
    ("stayed", "own", "everyones", "predicted"),
    [(0, [], [], 8), (9, [], [], 9.25), (0, [1, 2, 9], [5] * 3, 2), (0, [1], [5] * 3, 5), (3, [1, 1, 4, 6, 7], [], 6)],
)
def test_predicted_stays(stayed, own, everyones, predicted):
    histories = ([Stay(NOON, hours, 0) for hours in history] for history in (own, everyones))
    assert Outlook(NOON, *histories).stay_hours(stayed) == predicted
