"""Limits over time."""

from collections.abc import Iterable
from datetime import datetime

from csms.fleet.commands import ALREADY, Period, Schedule


def constant(amps: float) -> Schedule:
    return (Period(ALREADY, amps),)


def amps_at(schedule: Schedule, at: datetime) -> float:
    return next(period.amps for period in reversed(schedule) if period.start <= at)


def peak(schedule: Schedule, at: datetime) -> float:
    """The most that it allows at any instant from then on."""
    if len(schedule) == 1:
        return schedule[0].amps
    return max([amps_at(schedule, at), *(period.amps for period in schedule if period.start > at)])


def envelope(schedules: Iterable[Schedule]) -> Schedule:
    """At every instant, the highest of them."""
    distinct = set(schedules)
    periods: list[Period] = []
    for start in sorted({period.start for schedule in distinct for period in schedule}):
        amps = max(amps_at(schedule, start) for schedule in distinct)
        if not periods or amps != periods[-1].amps:
            periods.append(Period(start, amps))
    return tuple(periods)
