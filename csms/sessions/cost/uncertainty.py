"""Flags a charging session whose cost depends on something that its charger did not tell us.

Between two readings, energy is billed as drawn evenly. Where they are far apart, the charging session is priced again
as if the car had drawn it at full power in the cheapest, the dearest, the earliest and the latest part of the gap.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction

from csms.sessions.cost.periods import Segment
from csms.sessions.flags import Flag
from csms.tariffs.ocpi import Tariff
from csms.tariffs.pricing.calculation import Unpriced, hourly_price, price, totals
from csms.tariffs.pricing.slices import Slice, depends_on_the_clock, slices
from csms.tariffs.pricing.usage import HOUR, KWH, SECOND, ChargingPeriod, Exact, Usage

# A longer time between readings is a gap: for a change of price, and for telling when the car was full.
_GAP_FOR_PRICES, _GAP_FOR_IDLING = 20 * 60 * SECOND, 65 * 60 * SECOND
# A difference is worth a person's time if it is above this share of the cost, and the price of so many kWh and hours.
_TOLERATED_SHARE, _TOLERATED_KWH, _TOLERATED_HOURS = Fraction(2, 100), Fraction(1, 2), Fraction(1, 4)

_Order = Callable[[Slice], Exact]  # the slice with the lowest value is drawn first
_EARLY_AND_LATE: list[_Order] = [lambda part: part.start, lambda part: -part.start]


def clock_flags(tariff: Tariff, usage: Usage, later_seconds: int) -> set[Flag]:
    """Return `clock-wrong` if the charge may really have been so much later, and would then cost something else."""
    if not later_seconds or not depends_on_the_clock(tariff):
        return set()
    try:
        is_same = _net(tariff, usage) == _net(tariff, usage._replace(start=usage.start + later_seconds * SECOND))
    except Unpriced:
        is_same = False
    return set() if is_same else {Flag.CLOCK_WRONG}


def gap_flags(
    tariff: Tariff, usage: Usage, segments: Sequence[Segment], rated_kw: float, *, reports_idling: bool
) -> set[Flag]:
    """Return `readings-missing` or `idle-unknown` if the cost depends on when the car charged during a gap.

    The segments hold the usage's periods. A charger that `reports_idling` has told us when the car was full.
    """
    if not any(_is_gap(segment, _GAP_FOR_PRICES) for segment in segments):
        return set()
    parts = _slices_of_each(tariff, usage, segments)
    price_gaps = [
        _is_gap(segment, _GAP_FOR_PRICES) and _has_price_change(tariff, usage, own)
        for segment, own in zip(segments, parts, strict=True)
    ]
    idle_gaps = [_is_gap(segment, _GAP_FOR_IDLING) for segment in segments]
    if not any(price_gaps + idle_gaps):
        return set()
    max_kws, billed = _max_powers(segments, rated_kw), _net(tariff, usage)

    def differs(gaps: list[bool], order: _Order, tolerance: Fraction, *, idles: bool) -> bool:
        periods: list[ChargingPeriod] = []
        for segment, own, max_kw, is_gap in zip(segments, parts, max_kws, gaps, strict=True):
            periods += _redraw(segment, own, max_kw, order, idles=idles) if is_gap else segment.periods
        return any(gaps) and abs(_net(tariff, usage._replace(periods=periods)) - billed) > tolerance

    per_kwh = functools.partial(_per_kwh, tariff, usage)
    cheap_and_dear: list[_Order] = [per_kwh, lambda part: -per_kwh(part)]
    per_hour = [Fraction(each.price) for each in tariff.components if each.type in ("TIME", "PARKING_TIME")]
    max_per_kwh = max(abs(per_kwh(part)) for own in parts for part in own)
    tolerance = max(_TOLERATED_SHARE * billed, _TOLERATED_KWH * max_per_kwh)
    try:
        if any(differs(price_gaps, order, tolerance, idles=False) for order in cheap_and_dear):
            return {Flag.READINGS_MISSING}
        tolerance = max(tolerance, _TOLERATED_HOURS * max(per_hour, default=0))
        if any(differs(idle_gaps, order, tolerance, idles=not reports_idling) for order in _EARLY_AND_LATE):
            return {Flag.IDLE_UNKNOWN if per_hour else Flag.READINGS_MISSING}
    except Unpriced:
        return {Flag.READINGS_MISSING}
    return set()


def _per_kwh(tariff: Tariff, usage: Usage, part: Slice) -> Fraction:
    component = part.components.get("ENERGY")
    hourly = hourly_price(usage, part.start) if tariff.hourly_prices and part.energy else 0
    return Fraction(component.price + hourly) if component else Fraction()


def _net(tariff: Tariff, usage: Usage) -> Fraction:
    return totals(price(tariff, usage)).net


def _is_gap(segment: Segment, longer_than: int) -> bool:
    """Whether energy was drawn in the segment, at a time that we do not know closely."""
    return sum(period.length for period in segment.periods if _may_move(period)) > longer_than


def _has_price_change(tariff: Tariff, usage: Usage, parts: list[Slice]) -> bool:
    if any(rule.min_kwh or rule.max_kwh for rule in tariff.restrictions):
        return True  # when such a rule begins depends on how the energy is drawn
    moving = [*filter(_may_move, parts)]
    hourly = {hourly_price(usage, part.start) for part in moving} if tariff.hourly_prices else ()
    return len(hourly) > 1 or any(part.components != moving[0].components for part in moving)


def _may_move(part: ChargingPeriod | Slice) -> bool:
    """Whether its energy may have been drawn at another time. What little was drawn in a pause stays there."""
    return bool(part.energy and part.length) and part.activity != "paused"


def _slices_of_each(tariff: Tariff, usage: Usage, segments: Sequence[Segment]) -> list[list[Slice]]:
    ends = [*itertools.accumulate(segment.length for segment in segments)]
    parts: list[list[Slice]] = [[] for _ in segments]
    index = 0
    for part in slices(tariff, usage):
        while index + 1 < len(ends) and part.start - usage.start >= ends[index]:
            index += 1
        if part.length:
            parts[index].append(part)
    return parts


def _max_powers(segments: Sequence[Segment], rated_kw: float) -> list[float]:
    """Return the most that the car can have drawn in each: what it was seen to draw elsewhere, or the EVSE's rating."""
    reported = max(segment.reported_kw for segment in segments)
    # In a shorter time, one step of a coarse register would look like a great power.
    close = [each for each in segments if 60 * SECOND <= each.length <= _GAP_FOR_IDLING]
    fastest = sorted(close, key=lambda each: each.mean_kw)[-2:]
    seen = [max([reported, *(each.mean_kw for each in fastest if each is not own)]) for own in segments]
    return [
        max(own.mean_kw, min(kw, rated_kw) if kw >= 0.9 * own.mean_kw and kw >= 1 else rated_kw)
        for own, kw in zip(segments, seen, strict=True)
    ]


def _redraw(
    segment: Segment, parts: list[Slice], max_kw: float, order: _Order, *, idles: bool
) -> Iterator[ChargingPeriod]:
    """Yield the segment's periods, had the car drawn `max_kw` in the slices that come first in the order.

    If it `idles`, the time that is left over counts as parking.
    """
    left: Exact = sum(part.energy for part in parts if _may_move(part))
    rate, drawn = Fraction(max_kw).limit_denominator(1000) * KWH / HOUR, {}
    for part in sorted(filter(_may_move, parts), key=order):
        drawn[part.start] = min(left, max(part.energy, rate * part.length))
        left -= drawn[part.start]
    mean = max(segment.periods, key=lambda period: period.kw)
    amps = mean.amps * max_kw / mean.kw if mean.kw else 0
    for part in parts:
        length, energy = round(part.start + part.length) - round(part.start), drawn.get(part.start, 0)
        if not _may_move(part):
            yield ChargingPeriod(part.activity, length, part.energy)
        elif not idles:
            yield ChargingPeriod(part.activity, length, energy, mean.kw, mean.amps)
        else:
            busy = min(length, round(energy / rate))
            both = ChargingPeriod("charging", busy, energy, max_kw, amps), ChargingPeriod("parking", length - busy)
            yield from (each for each in (both if order(part) >= 0 else both[::-1]) if each.length or each.energy)
