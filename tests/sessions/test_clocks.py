from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from csms.sessions.clocks import Arrival, ClockEstimate, Lateness, estimate_clock

NOON, HOUR = datetime(2026, 3, 1, 12, tzinfo=UTC), 3600


def heard(*messages):
    """Each is the second at which it arrived, and by how much it was late."""
    lateness = Lateness(messages[0][1], NOON + timedelta(seconds=messages[0][0]))
    for second, late in messages:
        lateness.observe(late, NOON + timedelta(seconds=second))
    return lateness


LIVE = heard((0, 5 * HOUR), (600, 5 * HOUR + 1))
QUEUE = heard((0, 6 * HOUR), (1, 5 * HOUR))


@pytest.mark.parametrize(
    ("arrival", "lateness", "known", "estimate"),
    [
        ((1, 1, HOUR), None, 5 * HOUR, ClockEstimate()),
        ((HOUR, 0, 1), None, None, ClockEstimate()),
        ((0, 5 * HOUR, 6 * HOUR), QUEUE, None, ClockEstimate()),
        ((6 * HOUR, 5 * HOUR, 1), QUEUE, None, ClockEstimate()),
        ((5 * HOUR, 5 * HOUR, HOUR), LIVE, None, ClockEstimate(5 * HOUR)),
        ((5 * HOUR, 5 * HOUR, HOUR), None, 5 * HOUR, ClockEstimate(5 * HOUR)),
        ((5 * HOUR, 5 * HOUR, HOUR), None, None, ClockEstimate(0, 5 * HOUR)),
        ((6 * HOUR, 5 * HOUR, 600), LIVE, None, ClockEstimate(5 * HOUR, -5 * HOUR)),
        ((6 * HOUR, 5 * HOUR, 0), heard((0, 5 * HOUR), (3, 5 * HOUR)), None, ClockEstimate(0, 5 * HOUR)),
        ((8 * HOUR, 7 * HOUR, 1), QUEUE, 5 * HOUR, ClockEstimate(0, 5 * HOUR)),
        ((3 * HOUR, 2 * HOUR, 1), QUEUE, 5 * HOUR, ClockEstimate()),  # it has been set since
        ((3 * HOUR, 2 * HOUR, 1), QUEUE, -HOUR, ClockEstimate(0, -HOUR)),
        ((5 * HOUR, 0, HOUR), None, 5 * HOUR, ClockEstimate(stepped=True)),
        ((0, 5 * HOUR, HOUR), LIVE, None, ClockEstimate(stepped=True)),
    ],
)
def test_estimates(arrival, lateness, known, estimate):
    assert estimate_clock(Arrival(*arrival), lateness, known) == estimate


@given(st.lists(st.integers(10, 900), min_size=1, max_size=40), st.floats(0, 3), st.integers(400, 10**6))
def test_a_queue_is_never_taken_for_a_wrong_clock(apart, seconds_each, waited):
    late = [waited + sum(apart[n:]) + n * seconds_each for n in range(len(apart) + 1)]
    lateness = heard(*((n * seconds_each, each) for n, each in enumerate(late)))
    assert estimate_clock(Arrival(late[0], late[-1], len(apart) * seconds_each), lateness, None) == ClockEstimate()
