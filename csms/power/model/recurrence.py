"""Limits that recur each day, such as the turns of offline sharing.

A schedule is finite. So all are worked out up to one common instant, the horizon, and where one rises on the last day
before it, that day stands for every later one. Whatever fits on that day fits for ever.
"""

import functools
import itertools
from datetime import datetime, timedelta

from csms.fleet.commands import EPOCH, Schedule, SchedulePeriod
from csms.power.model.schedule import amps_at, constant, exceeds, merge_periods, then, trough, with_clock_margins

DAY = timedelta(days=1)

_LATEST_CHANGE = timedelta(hours=2)  # a change that does not recur comes within this
_MAX_DAYS = 3  # between now and the horizon
_PAST = timedelta(minutes=10)  # for a clock that is behind


def midnight(at: datetime) -> datetime:
    """Return the start of an instant's day."""
    return at.replace(hour=0, minute=0, second=0, microsecond=0)


@functools.lru_cache(maxsize=4)
def horizon_at(now: datetime) -> datetime:
    """Return the horizon that holds at an instant. At least a day before it, only what recurs is left."""
    return midnight(now + _LATEST_CHANGE) + 2 * DAY


@functools.lru_cache(maxsize=4)
def horizon_moves_at(now: datetime) -> datetime:
    """Return when the horizon next moves on by a day."""
    return horizon_at(now) - DAY - _LATEST_CHANGE


def recurs(schedule: Schedule, horizon: datetime) -> bool:
    """Tell whether a schedule repeats each day, that is, whether it rises on its last day."""
    first = horizon - DAY
    if schedule[-1].start < first:
        return False
    return any(new.amps > old.amps and first <= new.start <= horizon for old, new in itertools.pairwise(schedule))


def extend_recurrence(schedule: Schedule, horizon: datetime, later: datetime) -> Schedule:
    """Return the same schedule, worked out up to a later horizon."""
    if not recurs(schedule, horizon):
        return schedule
    return then(then(schedule, horizon, _each_day(schedule, horizon, later)), later, constant(schedule[-1].amps))


def without_recurrence(schedule: Schedule, horizon: datetime) -> Schedule:
    """Return a schedule for a charger that cannot repeat it. From the horizon on, it holds a day's lowest limit."""
    return then(schedule, horizon, constant(trough(schedule, horizon - DAY, horizon)))


@functools.lru_cache(maxsize=1024)
def as_one_day(schedule: Schedule, horizon: datetime, now: datetime) -> Schedule | None:
    """Return a schedule's next 24 hours for a Recurring profile: on a past day, from midnight, with clock margins.

    Return None if it now allows more than its later days do, since that would come back every day.
    """
    if exceeds(then(schedule, horizon, constant(0)), _each_day(schedule, horizon, horizon)):
        return None
    careful, first, day = with_clock_margins(schedule), now - _PAST, midnight(now) - 2 * DAY
    instants = [first, midnight(first + DAY), *(start for start, _ in careful if first < start < first + DAY)]
    return merge_periods(sorted({SchedulePeriod(day + (at - day) % DAY, amps_at(careful, at)) for at in instants}))


def _each_day(schedule: Schedule, horizon: datetime, end: datetime) -> Schedule:
    """Repeat a schedule's last day on each of the days before `end` that may be still to come."""
    first = horizon - DAY
    day = [SchedulePeriod(first, amps_at(schedule, first)), *(p for p in schedule if first < p.start < horizon)]
    shifts = (end - horizon - back * DAY for back in reversed(range(_MAX_DAYS + 1)))
    periods = (SchedulePeriod(start + shift, amps) for shift in shifts for start, amps in day)
    return merge_periods([SchedulePeriod(EPOCH, 0), *periods, SchedulePeriod(end, 0)])
