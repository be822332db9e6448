"""Cutting a charging session wherever a restriction may begin or end, and finding what applies to each piece."""

import itertools
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from csms.common.weekly import Window, edges
from csms.tariffs.ocpi import DAYS, Dimension, PriceComponent, Tariff, TariffRestrictions
from csms.tariffs.pricing.usage import KWH, SECOND, Activity, ChargingPeriod, Exact, Usage, instant, micros

# Which elements apply, in the order of their rank.
_RESERVATIONS: dict[Activity, tuple[str | None, ...]] = {
    "reservation": ("RESERVATION",),
    "reservation_expired": ("RESERVATION_EXPIRES", "RESERVATION"),
}


class Slice(NamedTuple):
    activity: Activity
    start: Exact
    length: Exact
    energy: Exact
    components: Mapping[Dimension, PriceComponent]


class _Gauges(NamedTuple):
    """All that a restriction can depend on."""

    at: Exact
    duration: Exact  # without our pauses, which must not carry a car into a dearer stretch
    idle: Exact  # since it last charged
    energy: Exact
    kw: float
    amps: float


def depends_on_the_clock(tariff: Tariff) -> bool:
    """Whether a price changes with the hour or the day."""
    return bool(tariff.hourly_prices) or _has_windows(tariff)


def _has_windows(tariff: Tariff) -> bool:
    return any(r.start_time or r.end_time or r.start_date or r.end_date or r.day_of_week for r in tariff.restrictions)


def slices(tariff: Tariff, usage: Usage) -> Iterator[Slice]:
    marks = _marks(tariff, usage)
    known: dict[tuple[object, ...], Mapping[Dimension, PriceComponent]] = {}
    at, duration, idle = usage.start, 0, 0
    energy: Exact = 0
    for period in usage.periods:
        idle = 0 if period.activity == "charging" else idle
        began, rises = (at, duration, idle, energy), _rises(period)
        for before, after in itertools.pairwise(_cuts(marks, began, rises)):
            a, d, i, e = (value + rise * before for value, rise in zip(began, rises, strict=True))
            gauges = _Gauges(a, d, i, e, period.kw, period.amps)
            # Between the same marks, the same components apply.
            regime = (period.activity, *map(bisect_right, marks, gauges))
            if regime not in known:
                known[regime] = _components(tariff, period.activity, gauges, instant(a).astimezone(usage.zone))
            share = after - before
            yield Slice(period.activity, a, period.length * share, period.energy * share, known[regime])
        at, duration, idle, energy = at + rises[0], duration + rises[1], idle + rises[2], energy + rises[3]


def _rises(period: ChargingPeriod) -> tuple[int, int, int, Exact]:
    counted = period.length if period.activity in ("charging", "parking") else 0
    return period.length, counted, counted if period.activity == "parking" else 0, period.energy


def _cuts(marks: Sequence[Sequence[Exact | float]], began: Sequence[Exact], rises: Sequence[Exact]) -> list[Exact]:
    """As shares of the period."""
    cuts: set[Exact] = {0, 1}
    for values, start, rise in zip(marks, began, rises, strict=False):
        for mark in values[bisect_right(values, start) : bisect_left(values, start + rise)]:
            cuts.add((Fraction(mark) - start) / rise)
    return sorted(cuts)


def _marks(tariff: Tariff, usage: Usage) -> list[Sequence[Exact | float]]:
    """For each gauge, the values at which something may change."""
    rules, times = tariff.restrictions, {edge for price in usage.hourly for edge in price[:2]}
    if _has_windows(tariff):
        windows = [Window((), *minutes) for minutes in [(0, 0), *(r.minutes for r in rules)]]
        end = usage.start + sum(period.length for period in usage.periods)
        times |= {*map(micros, edges(windows, usage.zone, instant(usage.start), instant(end)))}
    return [
        sorted(times),
        sorted(n * SECOND for r in rules for n in (r.min_duration, r.max_duration) if n),
        sorted(r.min_idle_duration * SECOND for r in rules if r.min_idle_duration),
        sorted(int(n * KWH) for r in rules for n in (r.min_kwh, r.max_kwh) if n),
        sorted(n for r in rules for n in (r.min_power, r.max_power) if n),
        sorted(n for r in rules for n in (r.min_current, r.max_current) if n),
    ]


def _components(
    tariff: Tariff, activity: Activity, gauges: _Gauges, local: datetime
) -> dict[Dimension, PriceComponent]:
    """For each dimension, that of the first element which has one and applies."""
    found: dict[Dimension, PriceComponent] = {}
    for reservation in _RESERVATIONS.get(activity, (None,)):
        for element in tariff.elements:
            rule = element.restrictions
            if (rule.reservation if rule else None) == reservation and (not rule or _holds(rule, gauges, local)):
                for component in element.price_components:
                    found.setdefault(component.type, component)
    return found


def _holds(rule: TariffRestrictions, gauges: _Gauges, local: datetime) -> bool:
    return (
        Window(tuple(range(7)), *rule.minutes).covers(local)
        and (not rule.day_of_week or DAYS[local.weekday()] in rule.day_of_week)
        and (rule.start_date is None or rule.start_date <= local.date())
        and (rule.end_date is None or local.date() < rule.end_date)
        and _within(rule.min_duration, Fraction(gauges.duration, SECOND), rule.max_duration)
        and _within(rule.min_idle_duration, Fraction(gauges.idle, SECOND), None)
        and _within(rule.min_kwh, Fraction(gauges.energy, KWH), rule.max_kwh)
        and _within(rule.min_power, gauges.kw, rule.max_power)
        and _within(rule.min_current, gauges.amps, rule.max_current)
    )


def _within(least: Decimal | float | None, value: Fraction | float, most: Decimal | float | None) -> bool:
    return (least is None or Fraction(least) <= value) and (most is None or value < Fraction(most))
