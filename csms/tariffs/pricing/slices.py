"""Cuts a usage wherever a restriction may begin or end, and finds the prices that apply to each piece."""

import itertools
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from csms.common.weekly import WeeklyWindow, window_edges
from csms.tariffs.ocpi import DAYS, Dimension, PriceComponent, Tariff, TariffRestrictions
from csms.tariffs.pricing.usage import KWH, SECOND, Activity, ChargingPeriod, Exact, Usage, instant, micros

# The kinds of element that apply to a reservation, in the order of their rank.
_RESERVATIONS: dict[Activity, tuple[str | None, ...]] = {
    "reservation": ("RESERVATION",),
    "reservation_expired": ("RESERVATION_EXPIRES", "RESERVATION"),
}


class Slice(NamedTuple):
    """A part of a period in which no price changes, with the price of each dimension."""

    activity: Activity
    start: Exact
    length: Exact
    energy: Exact
    components: Mapping[Dimension, PriceComponent]
    period: ChargingPeriod  # which it is a part of


class _Counters(NamedTuple):
    """What grows during a charging session. A restriction depends on these, the power and the current."""

    at: Exact
    duration: Exact = 0  # without our pauses, which must not carry a car into a dearer price
    idle: Exact = 0  # since it last charged
    energy: Exact = 0

    def advance(self, rise: "_Counters", share: Exact = 1) -> "_Counters":
        return _Counters(*(value + more * share for value, more in zip(self, rise, strict=True)))


def depends_on_the_clock(tariff: Tariff) -> bool:
    """Return whether a price changes with the hour or the day."""
    return bool(tariff.hourly_prices) or _has_windows(tariff)


def _has_windows(tariff: Tariff) -> bool:
    return any(r.start_time or r.end_time or r.start_date or r.end_date or r.day_of_week for r in tariff.restrictions)


def slices(tariff: Tariff, usage: Usage) -> Iterator[Slice]:
    """Yield the usage in order, cut so that no price changes within a slice."""
    thresholds = _thresholds(tariff, usage)
    cache: dict[tuple[object, ...], Mapping[Dimension, PriceComponent]] = {}
    began = _Counters(usage.start)
    for period in usage.periods:
        if period.activity == "charging" and began.idle:
            began = began._replace(idle=0)
        rise = _rise(period)
        for before, after in itertools.pairwise(_cuts(thresholds, began, rise)):
            counters, share = began.advance(rise, before) if before else began, after - before
            # Between the same thresholds, the same components apply.
            key = (period.activity, *map(bisect_right, thresholds, (*counters, period.kw, period.amps)))
            if key not in cache:
                cache[key] = _components(tariff, period, counters, instant(counters.at).astimezone(usage.zone))
            length, energy = period.length * share, period.energy * share
            yield Slice(period.activity, counters.at, length, energy, cache[key], period)
        began = began.advance(rise)


def _rise(period: ChargingPeriod) -> _Counters:
    duration = period.length if period.activity in ("charging", "parking") else 0
    return _Counters(period.length, duration, duration if period.activity == "parking" else 0, period.energy)


def _cuts(thresholds: Sequence[Sequence[Exact | float]], began: _Counters, rises: _Counters) -> list[Exact]:
    """Return where the counters pass a threshold, as shares of the period from 0 to 1."""
    cuts: set[Exact] = {0, 1}
    for values, start, rise in zip(thresholds, began, rises, strict=False):
        for threshold in values[bisect_right(values, start) : bisect_left(values, start + rise)]:
            cuts.add((Fraction(threshold) - start) / rise)
    return sorted(cuts)


def _thresholds(tariff: Tariff, usage: Usage) -> list[Sequence[Exact | float]]:
    """Return the values at which a price may change: for each counter, then the power, then the current."""
    rules, times = tariff.restrictions, {edge for price in usage.hourly for edge in (price.start, price.end)}
    if _has_windows(tariff):
        windows = [WeeklyWindow((), *minutes) for minutes in [(0, 0), *(r.minutes for r in rules)]]
        end = usage.start + sum(period.length for period in usage.periods)
        times |= {*map(micros, window_edges(windows, usage.zone, instant(usage.start), instant(end)))}
    return [
        sorted(times),
        sorted(n * SECOND for r in rules for n in (r.min_duration, r.max_duration) if n),
        sorted(r.min_idle_duration * SECOND for r in rules if r.min_idle_duration),
        sorted(int(n * KWH) for r in rules for n in (r.min_kwh, r.max_kwh) if n),
        sorted(n for r in rules for n in (r.min_power, r.max_power) if n),
        sorted(n for r in rules for n in (r.min_current, r.max_current) if n),
    ]


def _components(
    tariff: Tariff, period: ChargingPeriod, counters: _Counters, local: datetime
) -> dict[Dimension, PriceComponent]:
    """Return the component for each dimension: that of the first element which has one and applies."""
    found: dict[Dimension, PriceComponent] = {}
    for reservation in _RESERVATIONS.get(period.activity, (None,)):
        for element in tariff.elements:
            rule = element.restrictions
            is_of_kind = (rule.reservation if rule else None) == reservation
            if is_of_kind and (not rule or _holds(rule, period, counters, local)):
                for component in element.price_components:
                    found.setdefault(component.type, component)
    return found


def _holds(rule: TariffRestrictions, period: ChargingPeriod, counters: _Counters, local: datetime) -> bool:
    return (
        WeeklyWindow(tuple(range(7)), *rule.minutes).covers(local)
        and (not rule.day_of_week or DAYS[local.weekday()] in rule.day_of_week)
        and (rule.start_date is None or rule.start_date <= local.date())
        and (rule.end_date is None or local.date() < rule.end_date)
        and _within(rule.min_duration, Fraction(counters.duration, SECOND), rule.max_duration)
        and _within(rule.min_idle_duration, Fraction(counters.idle, SECOND), None)
        and _within(rule.min_kwh, Fraction(counters.energy, KWH), rule.max_kwh)
        and _within(rule.min_power, period.kw, rule.max_power)
        and _within(rule.min_current, period.amps, rule.max_current)
    )


def _within(low: Decimal | float | None, value: Fraction | float, high: Decimal | float | None) -> bool:
    return (low is None or Fraction(low) <= value) and (high is None or value < Fraction(high))
