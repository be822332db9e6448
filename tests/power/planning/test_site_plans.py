import math
import random
from dataclasses import replace
from datetime import UTC, datetime

import pytest

from csms.power.model.circuits import AvailableCurrent
from csms.power.planning.site_input import HORIZON_SLOTS, PlanInput, RemainingNeed
from csms.power.planning.site_plan import plan_site
from csms.power.planning.tracker import PlanTracker, Replanning
from csms.power.policies.allocate import allocate
from csms.power.policies.planned import follow_plan
from csms.power.policies.registry import PLANNED
from csms.power.policies.types import UNRESTRICTED, Car
from csms.power.prediction.departure import StatedNeed, StayForecast

SUPPLY, GARAGE = (0, 1), (1, 1)
NOON = datetime(2027, 3, 1, 12, tzinfo=UTC)


def car(key, amp_hours=None, hours=None, lines=(SUPPLY,), **more):
    return Car(
        key, lines, 6, 32, 230, StayForecast(NOON, need=StatedNeed(amp_hours and amp_hours * 230, hours)), **more
    )


def need(key, amp_hours, hours, lines=(SUPPLY,), measured=True):
    return RemainingNeed(car(key, amp_hours, hours, lines), amp_hours, hours, measured)


def load(plan, keys=None):
    plans = [car_plan.amps for key, car_plan in plan.plans.items() if keys is None or key in keys]
    return [sum(amps[slot] for amps in plans if slot < len(amps)) for slot in range(max(map(len, plans)))]


def stay(policy, arrivals, limit, takes=lambda amps: amps * 230):
    """Each car's energy when it leaves, and the load in each slot. `arrivals` are slots with their cars."""
    present, left, loads = [], {}, []
    while len(left) < len(arrivals):
        present += [one for slot, one in arrivals if slot == len(loads)]
        shares = allocate(present, AvailableCurrent({SUPPLY: limit}), policy)
        loads.append(sum(shares.values()))
        present = [
            replace(c, amps=amps, stayed_hours=c.stayed_hours + 1 / 12, energy_wh=c.energy_wh + takes(amps) / 12)
            for c, amps in ((c, shares[c.key]) for c in present)
        ]
        left |= {c.key: c.energy_wh for c in present if c.stayed_hours > c.forecast.need.stay_hours - 1e-6}
        present = [c for c in present if c.key not in left]
    return left, loads


def test_flatten_fills_the_time_around_a_short_stay():
    plan = plan_site("flatten", PlanInput([need(1, 32, 2), need(2, 32, 4)], [], {SUPPLY: 63}))
    assert (load(plan), plan.needed_amps) == ([16] * 48, 16)


def test_a_rectangle_is_unbroken_and_at_one_level():
    plan = plan_site("rectangles", PlanInput([need(1, 22, 4), need(2, 22, 4)], [], {SUPPLY: 63}))
    assert [car_plan.amps for car_plan in plan.plans.values()] == [(11,) * 24, (0,) * 24 + (11,) * 24]


def test_a_plan_goes_around_a_car_that_states_nothing():
    plan = plan_site("flatten", PlanInput([need(1, 20, 4)], [(car(2), 32)], {SUPPLY: 63}))
    assert load(plan) == [0] * 24 + [10] * 24


def test_a_plan_keeps_to_a_circuit_below_the_supply():
    needs = [need(1, 64, 4), need(2, 24, 6, (GARAGE, SUPPLY)), need(3, 24, 6, (GARAGE, SUPPLY))]
    plan = plan_site("flatten", PlanInput(needs, [], {SUPPLY: 63, GARAGE: 10}))
    assert max(load(plan, {2, 3})) <= 10
    assert [sum(car_plan.amps) >= 12 * w.amp_hours for w, car_plan in zip(needs, plan.plans.values(), strict=True)] == [
        True
    ] * 3


@pytest.mark.parametrize("policy", PLANNED)
def test_nobody_is_held_back_where_the_needs_do_not_fit(policy):
    plan = plan_site(policy, PlanInput([need(1, 60, 2), need(2, 12, 2)], [], {SUPPLY: 32}))
    assert plan == ({1: UNRESTRICTED, 2: UNRESTRICTED}, math.inf)


def test_a_price_moves_the_load_within_the_peak_that_is_allowed_or_usual():
    night = PlanInput([need(1, 32, 4)], [], {SUPPLY: 63}, prices=[3] * 24 + [1] * (HORIZON_SLOTS - 24))
    assert load(plan_site("flatten", night)) == [8] * 48
    for freer in (night._replace(allowed_peak_amps=16), night._replace(usual_peak_amps=16)):
        assert load(plan_site("flatten", freer)) == [0] * 24 + [16] * 24


def test_a_usual_peak_is_used_to_make_room_for_later_cars():
    plan_input = PlanInput([need(1, 32, 4)], [], {SUPPLY: 63}, usual_peak_amps=12)
    assert load(plan_site("flatten", plan_input)) == [12] * 32
    assert plan_site("flatten", plan_input._replace(usual_peak_amps=math.inf)).plans == {1: UNRESTRICTED}


def test_an_unknown_car_is_tried_while_one_phase_would_still_do():
    three_phase = replace(car(1, 96, 8), watts_per_amp=690)
    late = PlanInput(
        [RemainingNeed(three_phase, 32, 8, False)], [], {SUPPLY: 63}, 16, prices=[3] * 72 + [1] * HORIZON_SLOTS
    )
    assert load(plan_site("flatten", late)) == [0] * 12 + [6] * 60 + [16] * 24


def test_with_no_plan_a_stated_need_gets_a_steady_current_and_the_others_come_at_once():
    cars = PlanTracker().attach_plans([car(1, 39, 4.25), car(2), car(3, 10, 8, level=1)])
    assert allocate(cars, AvailableCurrent({SUPPLY: 100}), follow_plan) == {1: 10, 2: 32, 3: 32}
    assert allocate(cars, AvailableCurrent({SUPPLY: 32}), follow_plan) == {1: 0, 2: 0, 3: 32}


def test_a_met_need_rests_until_its_departure_and_a_late_one_is_not_held():
    def share(**more):
        return allocate(
            PlanTracker().attach_plans([car(1, 10, 4, **more)]), AvailableCurrent({SUPPLY: 100}), follow_plan
        )[1]

    assert [share(energy_wh=2300, stayed_hours=hours) for hours in (3, 4)] == [0, 6]
    assert share(energy_wh=2300, never_pause=True) == 6
    assert share(energy_wh=2200, stayed_hours=3.8) == 32


def test_it_is_planned_again_on_a_change_and_not_otherwise():
    tracker, first = PlanTracker(), car(1, 40, 4)

    def replans(cars, limit=63):
        if plan_input := tracker.input_if_due(tracker.attach_plans(cars), {SUPPLY: limit}):
            tracker.adopt(plan_input, plan_site("rectangles", plan_input))
        return bool(plan_input)

    assert [replans([first]), replans([first]), replans([first], 61), replans([first], 40)] == [
        True,
        False,
        False,
        True,
    ]
    assert replans([first, car(2)], 40)
    assert replans([car(1, 50, 4)], 40)


@pytest.mark.parametrize("policy", PLANNED)
def test_a_car_that_takes_less_than_it_is_offered_still_gets_its_need(policy):
    one_phase_of_three = replace(car(1, 72, 6), watts_per_amp=690)
    left, _ = stay(Replanning(policy), [(0, one_phase_of_three)], 63, takes=lambda amps: 230 * min(amps, 16) * 0.95)
    assert left[1] >= 72 * 230


@pytest.mark.parametrize(("policy", "most"), [("rectangles", 0.75), ("flatten", 0.6)])
def test_through_a_day_every_need_is_met_at_a_lower_peak(policy, most):
    chance = random.Random(1)
    arrivals = [(chance.randrange(24), car(n, chance.randint(10, 40), chance.randint(4, 7))) for n in range(8)]
    left, loads = stay(Replanning(policy), arrivals, 100)
    assert all(left[one.key] >= one.forecast.need.energy_wh for _, one in arrivals)
    assert max(loads) <= most * 100
