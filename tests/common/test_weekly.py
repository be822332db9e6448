from datetime import UTC, datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from csms.common.weekly import WeeklyWindow, split_window, window_edges

MONDAY = datetime(2026, 3, 23, tzinfo=UTC)


@pytest.mark.parametrize(
    ("text", "window"),
    [
        ("mon-fri 07:00-17:00", ((0, 1, 2, 3, 4), 420, 1020)),
        (" Sat, SUNDAY ", ((5, 6), 0, 1440)),
        ("22-06", ((0, 1, 2, 3, 4, 5, 6), 1320, 360)),
        ("fri-mon 7.30 - 24", ((0, 4, 5, 6), 450, 1440)),
    ],
)
def test_times_as_people_write_them(text, window):
    assert WeeklyWindow.parse(text) == window


@pytest.mark.parametrize("text", ["", "m", "mon 7", "25-26", "7:60-8", "8-8", "24-1", "funday", "mon,"])
def test_times_that_mean_nothing(text):
    with pytest.raises(ValueError, match=r"cannot read|is not a|cover nothing"):
        WeeklyWindow.parse(text)


def test_a_night_belongs_to_the_day_on_which_it_begins():
    window, value = split_window("sun 22-06 = 16")
    hours = [hour for hour in range(168) if window.covers(MONDAY + timedelta(hours=hour))]
    assert (hours, value) == ([0, 1, 2, 3, 4, 5, 166, 167], "16")


@given(
    st.sampled_from(["Europe/Oslo", "Australia/Lord_Howe", "America/Santiago"]),
    st.sampled_from([(3, 28), (10, 24), (4, 4), (10, 3), (9, 5)]),
    st.lists(st.sampled_from([0, 90, 105, 120, 135, 150, 180, 1410]), min_size=2, max_size=2, unique=True),
)
def test_nothing_changes_between_edges_also_when_the_clocks_do(name, day, minutes):
    zone, window, start = ZoneInfo(name), WeeklyWindow((5, 6), *minutes), datetime(2026, *day, tzinfo=UTC)
    found = window_edges([window], zone, start, start + timedelta(days=2))
    steps = [start + timedelta(minutes=15 * n) for n in range(193)]
    changes = {b for a, b in pairwise(steps) if window.covers(a.astimezone(zone)) != window.covers(b.astimezone(zone))}
    assert changes <= set(found)
