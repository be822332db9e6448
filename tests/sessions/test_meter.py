from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from csms.sessions.meter import Point, delivered

NOON, RATED_WATTS = datetime(2026, 3, 1, 12, tzinfo=UTC), 22_080


def judged(start, readings, stop, watts=None):
    """The readings are an hour apart."""
    points = [Point(NOON + timedelta(hours=n), wh, watts) for n, wh in enumerate([start, *readings, stop])]
    energy_wh, flags = delivered(points[0], points[1:-1], None if stop == "running" else points[-1], RATED_WATTS)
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
        energy_wh == pytest.approx(Decimal(registers[-1] - registers[0]), abs=Decimal("0.002"))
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
        (500_000, [501_000], 100, 0, ["meter-backwards"]),
        (None, [2000, 3000], None, 1000, ["start-reading-missing", "stop-reading-missing"]),
        (None, [], 507_000, 0, ["start-reading-missing"]),
    ],
)
def test_registers(start, readings, stop, energy_wh, flags):
    assert judged(start, readings, stop) == (energy_wh, flags)


def test_power_shows_a_register_that_is_a_thousand_times_too_small_and_a_rating_that_is_too_low():
    assert judged(500, [500, 512], 512, watts=12_000) == (12, ["meter-scale"])
    assert judged(500, [100_500], 200_500, watts=100_000) == (200_000, [])
