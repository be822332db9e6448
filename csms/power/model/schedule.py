"""Arithmetic on schedules, which are step functions of amps over time.

A controller spends most of its time here, and a site has few different schedules, so results are cached.
"""

import functools
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta

from csms.fleet.commands import EPOCH, Schedule, SchedulePeriod

CLOCK_SKEW = timedelta(seconds=60)  # a charger whose clock is further out gets no limit that changes by itself
_RAMP_DOWN = timedelta(seconds=10)  # for a car to follow a lower limit


@functools.lru_cache(maxsize=4096, typed=True)
def constant(amps: float) -> Schedule:
    """Return a schedule that never changes."""
    return (SchedulePeriod(EPOCH, amps),)


ZERO_AMPS = constant(0)


def merge_periods(periods: Iterable[SchedulePeriod]) -> Schedule:
    """Build a schedule without the periods that change nothing, so that equal schedules compare equal."""
    kept: list[SchedulePeriod] = []
    for period in periods:
        if not kept or period.amps != kept[-1].amps:
            kept.append(period)
    return tuple(kept)


def amps_at(schedule: Schedule, at: datetime) -> float:
    """Return a schedule's amps at an instant."""
    if len(schedule) == 1:
        return schedule[0].amps
    for start, amps in reversed(schedule):
        if start <= at:
            return amps
    raise ValueError("a schedule begins before any instant")


def from_instant(schedule: Schedule, at: datetime) -> Schedule:
    """Return a schedule without its periods that are over at an instant."""
    if len(schedule) == 1 or schedule[1].start > at:
        return schedule
    return (SchedulePeriod(EPOCH, amps_at(schedule, at)), *(period for period in schedule if period.start > at))


@functools.lru_cache(maxsize=4096)
def then(first: Schedule, at: datetime | None, second: Schedule) -> Schedule:
    """Return the first schedule until an instant, and the second from it. With no instant, return the first."""
    if at is None:
        return first
    before, after = (p for p in first if p.start < at), (p for p in second if p.start > at)
    return merge_periods([*before, SchedulePeriod(at, amps_at(second, at)), *after])


def peak(schedule: Schedule) -> float:
    """Return a schedule's highest amps."""
    return schedule[0].amps if len(schedule) == 1 else max(period.amps for period in schedule)


def trough(schedule: Schedule, start: datetime = EPOCH, end: datetime | None = None) -> float:
    """Return a schedule's lowest amps in a span of time."""
    return min(period.amps for period in from_instant(schedule, start) if end is None or period.start < end)


def highest(*schedules: Schedule) -> Schedule:
    """Return the highest of some schedules at each instant."""
    return functools.reduce(_higher, schedules)


def lowest(*schedules: Schedule) -> Schedule:
    """Return the lowest of some schedules at each instant."""
    return functools.reduce(_lower, schedules)


def exceeds(schedule: Schedule, other: Schedule) -> bool:
    """Tell whether a schedule is above another at any instant."""
    return schedule != other and _higher(schedule, other) != other


def map_amps(schedule: Schedule, change: Callable[[float], float]) -> Schedule:
    """Apply a function to the amps of each period."""
    if len(schedule) == 1:
        return constant(change(schedule[0].amps))
    return merge_periods(SchedulePeriod(start, change(amps)) for start, amps in schedule)


def truncate(schedule: Schedule, max_periods: int) -> Schedule:
    """Cut a schedule to so many periods. The last one stands for all the rest, at the lowest of them."""
    if len(schedule) <= max_periods:
        return schedule
    rest = schedule[max_periods - 1 :]
    return merge_periods([*schedule[: max_periods - 1], SchedulePeriod(rest[0].start, trough(rest))])


@functools.lru_cache(maxsize=1024)
def with_clock_margins(schedule: Schedule) -> Schedule:
    """Move falls earlier and rises later, so that a car keeps within the schedule if its charger's clock is out."""
    if len(schedule) == 1:
        return schedule
    early, late = CLOCK_SKEW + _RAMP_DOWN, CLOCK_SKEW
    starts = sorted({edge for period in schedule[1:] for edge in (period.start - early, period.start + late)})
    moment = timedelta(microseconds=1)
    periods = (SchedulePeriod(start, trough(schedule, start - late, start + early + moment)) for start in starts)
    return merge_periods([schedule[0], *periods])


def _higher(one: Schedule, other: Schedule) -> Schedule:
    if len(one) == 1 == len(other):
        return other if other[0].amps > one[0].amps else one
    return _combine(one, other, max)


def _lower(one: Schedule, other: Schedule) -> Schedule:
    if len(one) == 1 == len(other):
        return other if other[0].amps < one[0].amps else one
    return _combine(one, other, min)


@functools.lru_cache(maxsize=4096)
def _combine(one: Schedule, other: Schedule, choose: Callable[[list[float]], float]) -> Schedule:
    changes = sorted((start, n, amps) for n, schedule in enumerate((one, other)) for start, amps in schedule)
    present, chosen = [0.0, 0.0], {}
    for start, n, amps in changes:
        present[n] = amps
        chosen[start] = choose(present)
    return merge_periods(SchedulePeriod(*period) for period in chosen.items())
