from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from csms.common.messages import catalogue
from csms.sessions.energy.intervals import IntervalEnergy
from csms.sessions.energy.meter_validation import delivered_energy
from csms.sessions.energy.model import MeterPoint
from csms.sessions.flags import Flag

NOON, RATED_WATTS = datetime(2026, 3, 1, 12, tzinfo=UTC), 22_080


def judged(start, readings, stop, watts=None):
    """The readings are an hour apart."""
    points = [MeterPoint(NOON + timedelta(hours=n), wh, watts) for n, wh in enumerate([start, *readings, stop])]
    energy_wh, flags = delivered_energy(points[0], points[1:-1], None if stop == "running" else points[-1], RATED_WATTS)
    return energy_wh, sorted(flags)


@given(st.integers(0, 10**9), st.lists(st.integers(0, RATED_WATTS), min_size=1, max_size=30))
def test_an_honest_meter_is_billed_to_the_watt_hour_and_never_flagged(start, steps):
    registers = [start + sum(steps[: n + 1]) for n in range(len(steps))]
    assert judged(start, registers[:-1], registers[-1]) == judged(start, registers, "running") == (sum(steps), [])


@given(st.lists(st.none() | st.floats(0, 1e11), min_size=2, max_size=8))
def test_whatever_a_meter_says_an_unflagged_result_is_the_stop_less_the_start_and_is_possible(registers):
    energy_wh, flags = judged(registers[0], registers[1:-1], registers[-1])
    assert energy_wh >= 0
    assert flags or (
        energy_wh == pytest.approx(Decimal(max(0, registers[-1] - registers[0])), abs=Decimal("0.002"))
        and energy_wh < 30_000 * len(registers)
    )


@pytest.mark.parametrize(
    ("start", "readings", "stop", "energy_wh", "flags"),
    [
        (0, [640_000, 640_050], 640_083, 83, ["meter-jump"]),
        (0, [0, 640_000], 640_083, 83, ["meter-jump"]),
        (0, [640_000], "running", 0, ["meter-jump"]),
        (0, [], 640_083, 0, ["meter-jump"]),
        (1000, [2000, 900_000], 901_000, 900_000, ["meter-jump"]),
        (1000, [1000] * 9 + [150_000], 151_000, 1000, ["meter-jump"]),
        (500_000, [120, 4000], 507_000, 7000, []),
        (500_000, [120, 4000], "running", 4000, []),
        (500_000, [120, 19_000], 507_000, 7000, ["meter-mismatch"]),
        (0, [500_000, 506_000], 7000, 7000, []),
        (500_000, [501_000, 0, 503_000], 507_000, 7000, []),
        (500_000, [501_000, 4_294_967_295], 507_000, 7000, []),
        (500_000, [501_000, 507_000.6], 507_000, 7000, []),
        (0, [640_000, 640_050], None, 50, ["meter-jump", "stop-reading-missing"]),
        (500_000, [400_000], "running", 0, ["meter-backwards"]),
        (500_000, [501_000, 503_000], 507_000, 7000, []),
        (500_000, [501_000], 100, 0, ["meter-backwards"]),
        (500_000.6, [], 500_000, 0, []),
        (500_004, [], 499_999, 0, []),
        (500_070, [], 500_000, 0, []),  # the stop is in tenths of a kWh
        (500_170, [], 500_000, 0, ["meter-backwards"]),
        (None, [2000, 3000], None, 1000, ["start-reading-missing", "stop-reading-missing"]),
        (None, [], 507_000, 0, ["start-reading-missing"]),
    ],
)
def test_registers(start, readings, stop, energy_wh, flags):
    assert judged(start, readings, stop) == (energy_wh, flags)


def test_power_shows_a_register_that_is_a_thousand_times_too_small_and_a_rating_that_is_too_low():
    assert judged(500, [500, 512], 512, watts=12_000) == (12, ["meter-scale"])
    assert judged(500, [100_500], 200_500, watts=100_000) == (200_000, [])


def minute(n):
    return NOON + timedelta(minutes=n)


def checked(register, watts=lambda _: None, amps=lambda _: None, hours=1):
    """Each is a function of the minute, and is read every 5 minutes."""
    first, *readings, last = [
        MeterPoint(minute(n), 500_003 + register(n), watts(n), amps(n)) for n in range(0, 60 * hours + 1, 5)
    ]
    return sorted(delivered_energy(MeterPoint(*first[:2]), readings, MeterPoint(*last[:2]), RATED_WATTS).flags)


@pytest.mark.parametrize(
    ("facts", "flags"),
    [
        ({"register": lambda n: 0, "watts": lambda n: 7000}, ["meter-low"]),
        ({"register": lambda n: 0, "amps": lambda n: 16}, ["meter-low"]),
        ({"register": lambda n: 0, "watts": lambda n: 0, "amps": lambda n: 16}, ["meter-low"]),
        ({"register": lambda n: 60 * n, "watts": lambda n: 7200}, ["meter-low"]),
        ({"register": lambda n: 120 * min(n, 450), "watts": lambda n: 7200, "hours": 8}, ["meter-low"]),
        (
            {"register": lambda n: 120 * (n - min(60, max(0, n - 99))), "watts": lambda n: 7200, "hours": 8},
            ["meter-low"],
        ),
        ({"register": lambda n: 240 * n, "watts": lambda n: 7200}, ["meter-high"]),
        ({"register": lambda n: 300 * n, "amps": lambda n: 6}, ["meter-high"]),
        ({"register": lambda n: 7200 * (n == 60), "watts": lambda n: 7200}, []),  # it catches up at the stop
        ({"register": lambda n: 120 * n, "watts": lambda n: 0}, []),  # it cannot measure power
        ({"register": lambda n: 120 * n, "watts": lambda n: 7.2}, []),  # in kW
        ({"register": lambda n: 184 * n, "watts": lambda n: 3680}, []),  # of one phase
        ({"register": lambda n: 0, "watts": lambda n: 40, "amps": lambda n: 3, "hours": 20}, []),  # a full car
        ({"register": lambda n: 120 * min(n, 20), "watts": lambda n: 7200 * (n < 20), "amps": lambda n: 32}, []),
    ],
)
def test_register_power_and_current_are_checked_against_each_other(facts, flags):
    assert checked(**facts) == flags


@given(st.lists(st.sampled_from([0, 1380, 3680, 11_040, 22_080]), min_size=1, max_size=16), st.sampled_from([1, 1000]))
def test_a_car_whose_power_changes_each_quarter_of_an_hour_is_never_flagged(powers, step_wh):
    watts = [power for power in powers for _ in range(15)] + [0]
    first, *readings, last = [
        MeterPoint(minute(n), (500_000 + sum(watts[:n]) / 60) // step_wh * step_wh, watts[n], watts[n] / 690)
        for n in range(0, len(watts), 5)
    ]
    assert not delivered_energy(first, readings, last, RATED_WATTS).flags


QUARTERS = [(15, 1750), (30, 1750), (45, 1750), (60, 1750)]
BY_CLOCK = [(n - 15, wh, "Sample.Clock") for n, wh in QUARTERS]  # stamped with their beginnings


@pytest.mark.parametrize(
    ("ends", "intervals", "energy_wh", "flags"),
    [
        ((0, 0), QUARTERS, 7000, []),
        ((None, None), QUARTERS, 7000, []),
        ((1000, 1000), QUARTERS + QUARTERS, 7000, []),  # the stop repeats them
        ((0, 0), BY_CLOCK, 7000, []),
        ((0, 0), QUARTERS + BY_CLOCK, 7000, []),
        ((0, 0), [*QUARTERS[:3], (60, 1750, "Transaction.End")], 7000, []),
        ((0, 0), [*QUARTERS[:3], (60, 7000, "Transaction.End")], 7000, []),
        ((0, 0), [(60, 7000, "Transaction.End")], 7000, []),
        ((0, 0), [*QUARTERS[:2], (45, 0)], 3500, []),
        ((0, 0), QUARTERS[:2], 3500, ["intervals-missing"]),
        ((0, 0), [*QUARTERS[:2], QUARTERS[3]], 5250, ["intervals-missing"]),
        ((0, 0), QUARTERS[2:], 3500, ["intervals-missing"]),
        ((0, 0), [(n, n * 100) for n, _ in QUARTERS], 6000, ["meter-mismatch"]),  # each is since the start
        ((0, 0), [(60, 640_000)], 640_000, ["meter-jump"]),
        ((1000, 8001), QUARTERS, 7001, []),
        ((1000, 7000), [(n, n * 100) for n, _ in QUARTERS], 6000, []),
        ((1000, 2000), QUARTERS, 1000, ["meter-low"]),
    ],
)
def test_intervals_stand_in_for_a_register_and_are_checked_against_one(ends, intervals, energy_wh, flags):
    by_interval = [IntervalEnergy(minute(n), *rest) for n, *rest in intervals]
    found = delivered_energy(MeterPoint(NOON, ends[0]), [], MeterPoint(minute(60), ends[1]), RATED_WATTS, by_interval)
    assert (found.energy_wh, sorted(found.flags)) == (energy_wh, flags)


def test_every_flag_is_explained():
    assert {*Flag} <= catalogue().keys()
