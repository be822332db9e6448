from datetime import UTC, datetime, timedelta

from hypothesis import given
from hypothesis import strategies as st

from csms.fleet.commands import ALREADY, Period
from csms.power.schedules import amps_at, envelope, peak

HOURS = [datetime(2026, 3, 1, tzinfo=UTC) + timedelta(hours=n) for n in range(6)]
SCHEDULES = st.builds(
    lambda first, later: (Period(ALREADY, first), *(Period(*each) for each in sorted(later.items()))),
    st.integers(0, 32),
    st.dictionaries(st.sampled_from(HOURS), st.integers(0, 32)),
)


@given(st.lists(SCHEDULES, min_size=1, max_size=4), st.sampled_from(HOURS))
def test_an_envelope_is_the_highest_at_every_instant(schedules, at):
    highest = envelope(schedules)
    assert amps_at(highest, at) == max(amps_at(schedule, at) for schedule in schedules)
    assert peak(highest, at) == max(amps_at(highest, later) for later in HOURS if later >= at)
