from datetime import UTC, datetime, timedelta

from hypothesis import given
from hypothesis import strategies as st

from csms.fleet.commands import EPOCH, SchedulePeriod
from csms.power.model.headroom import Headroom
from csms.power.model.schedule import CLOCK_SKEW, amps_at, exceeds, highest, lowest, truncate, with_clock_margins

HOURS = [datetime(2026, 3, 1, tzinfo=UTC) + timedelta(hours=n) for n in range(6)]
SCHEDULES = st.builds(
    lambda first, later: (SchedulePeriod(EPOCH, first), *(SchedulePeriod(*each) for each in sorted(later.items()))),
    st.integers(0, 32),
    st.dictionaries(st.sampled_from(HOURS), st.integers(0, 32)),
)


@given(st.lists(SCHEDULES, min_size=1, max_size=4), st.sampled_from(HOURS))
def test_schedules_combine_instant_by_instant(schedules, at):
    each, line = [amps_at(schedule, at) for schedule in schedules], (1, 1)
    assert (amps_at(highest(*schedules), at), amps_at(lowest(*schedules), at)) == (max(each), min(each))
    headroom = Headroom({line: schedules[0]})
    for load in schedules[1:]:
        headroom.take([line], load)
    assert amps_at(headroom.free([line]), at) == each[0] - sum(each[1:])


@given(SCHEDULES, st.integers(1, 4))
def test_a_schedule_that_is_cut_to_fit_never_allows_more(schedule, max_periods):
    schedule = highest(schedule, schedule)
    short = truncate(schedule, max_periods)
    assert len(short) <= max_periods
    assert not exceeds(short, schedule)


@given(SCHEDULES, st.sampled_from(HOURS), st.integers(-90, 90), st.floats(-1, 1))
def test_a_wrong_clock_never_allows_more_than_was_meant(schedule, hour, seconds, skew):
    at = hour + timedelta(seconds=seconds)
    assert amps_at(with_clock_margins(schedule), at + skew * CLOCK_SKEW) <= amps_at(schedule, at)
