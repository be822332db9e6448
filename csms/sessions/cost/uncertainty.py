"""Whether the cost of a charging session depends on something that its charger did not tell us.

Between two readings, energy is billed as drawn evenly. Where they are far apart, the charging session is priced again
for the other ways in which the car could have drawn it.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction

from csms.sessions.cost.periods import Segment
from csms.sessions.flags import Flag
from csms.tariffs.ocpi import Tariff
from csms.tariffs.pricing.calculation import Unpriced, hourly_price, price, totals
from csms.tariffs.pricing.slices import Slice, depends_on_the_clock, slices
from csms.tariffs.pricing.usage import HOUR, KWH, SECOND, ChargingPeriod, Exact, Usage

# Readings so close together are as good as the prices: for a change of price, and for when the car was full.
_LONG_FOR_PRICES, _LONG_FOR_IDLING = 20 * 60 * SECOND, 65 * 60 * SECOND
# A difference is worth a person's time if it is above each of these.
_SHARE_OF_THE_COST, _PRICE_OF_KWH, _PRICE_OF_HOURS = Fraction(2, 100), Fraction(1, 2), Fraction(1, 4)

Order = Callable[[Slice], Exact]  # the lowest is drawn first


def clock_flags(tariff: Tariff, usage: Usage, later_seconds: int) -> set[Flag]:
    """If it may really have been so much later, and would then cost something else."""
    if not later_seconds or not depends_on_the_clock(tariff):
        return set()
    try:
        is_same = _net(tariff, usage) == _net(tariff, usage._replace(start=usage.start + later_seconds * SECOND))
    except Unpriced:
        is_same = False
    return set() if is_same else {Flag.CLOCK_WRONG}


def gap_flags(
    tariff: Tariff, usage: Usage, stretches: Sequence[Segment], rated_kw: float, *, reports_idling: bool
) -> set[Flag]:
    """The stretches hold the usage's periods. A charger that `reports_idling` has told us when the car was full."""
    if not any(_is_open(stretch, _LONG_FOR_PRICES) for stretch in stretches):
        return set()
    parts = _slices_of_each(tariff, usage, stretches)
    open_for_prices = [
        _is_open(stretch, _LONG_FOR_PRICES) and _has_price_change(tariff, usage, own)
        for stretch, own in zip(stretches, parts, strict=True)
    ]
    open_for_idling = [_is_open(stretch, _LONG_FOR_IDLING) for stretch in stretches]
    if not any(open_for_prices + open_for_idling):
        return set()
    top_kws = _top_powers(stretches, rated_kw)
    billed = _net(tariff, usage)

    def differs(orders: Sequence[Order], are_open: list[bool], *, idles: bool) -> bool:
        if not any(are_open):
            return False
        for order in orders:
            periods: list[ChargingPeriod] = []
            for stretch, own, top_kw, is_open in zip(stretches, parts, top_kws, are_open, strict=True):
                periods += _redrawn(stretch, own, top_kw, order, idles=idles) if is_open else stretch.periods
            if abs(_net(tariff, usage._replace(periods=periods)) - billed) > worth:
                return True
        return False

    def per_kwh(part: Slice) -> Fraction:
        component = part.components.get("ENERGY")
        hourly = hourly_price(usage, part.start) if tariff.hourly_prices and part.energy else 0
        return Fraction(component.price + hourly) if component else Fraction()

    timed = [Fraction(each.price) for each in tariff.components if each.type in ("TIME", "PARKING_TIME")]
    dearest_kwh = max(abs(per_kwh(part)) for own in parts for part in own)
    worth = max(_SHARE_OF_THE_COST * billed, _PRICE_OF_KWH * dearest_kwh)
    found = set()
    try:
        if differs([per_kwh, lambda part: -per_kwh(part)], open_for_prices, idles=False):
            found.add(Flag.READINGS_MISSING)
        worth = max(worth, _PRICE_OF_HOURS * max(timed, default=0))
        early_and_late: list[Order] = [lambda part: part.start, lambda part: -part.start]
        if not found and differs(early_and_late, open_for_idling, idles=not reports_idling):
            found.add(Flag.IDLE_UNKNOWN if timed else Flag.READINGS_MISSING)
    except Unpriced:
        found.add(Flag.READINGS_MISSING)
    return found


def _net(tariff: Tariff, usage: Usage) -> Fraction:
    return totals(price(tariff, usage))[0]


def _is_open(stretch: Segment, longer_than: int) -> bool:
    """Whether energy was drawn in it, at a time that we do not know closely."""
    return sum(period.length for period in stretch.periods if _may_move(period)) > longer_than


def _has_price_change(tariff: Tariff, usage: Usage, parts: list[Slice]) -> bool:
    if any(rule.min_kwh or rule.max_kwh for rule in tariff.restrictions):
        return True  # when such a rule begins depends on how the energy is drawn
    moving = [*filter(_may_move, parts)]
    hourly = {hourly_price(usage, part.start) for part in moving} if tariff.hourly_prices else ()
    return len(hourly) > 1 or any(part.components != moving[0].components for part in moving)


def _may_move(part: ChargingPeriod | Slice) -> bool:
    """What little was drawn while the car was paused stays where it is."""
    return bool(part.energy and part.length) and part.activity != "paused"


def _slices_of_each(tariff: Tariff, usage: Usage, stretches: Sequence[Segment]) -> list[list[Slice]]:
    ends = [*itertools.accumulate(stretch.length for stretch in stretches)]
    parts: list[list[Slice]] = [[] for _ in stretches]
    place = 0
    for part in slices(tariff, usage):
        while place + 1 < len(ends) and part.start - usage.start >= ends[place]:
            place += 1
        if part.length:
            parts[place].append(part)
    return parts


def _top_powers(stretches: Sequence[Segment], rated_kw: float) -> list[float]:
    """For each, the most that the car can have drawn: what it was seen to draw elsewhere, or else the EVSE's rating."""
    reported = max(stretch.reported_kw for stretch in stretches)
    # In a shorter time, one step of a coarse register would look like a great power.
    close = [each for each in stretches if 60 * SECOND <= each.length <= _LONG_FOR_IDLING]
    fastest = sorted(close, key=lambda each: each.mean_kw)[-2:]
    seen = [max([reported, *(each.mean_kw for each in fastest if each is not own)]) for own in stretches]
    return [
        max(own.mean_kw, min(kw, rated_kw) if kw >= 0.9 * own.mean_kw and kw >= 1 else rated_kw)
        for own, kw in zip(stretches, seen, strict=True)
    ]


def _redrawn(
    stretch: Segment, parts: list[Slice], top_kw: float, order: Order, *, idles: bool
) -> Iterator[ChargingPeriod]:
    """Its periods, had the car drawn its top power in the slices that come first in the order, and nothing after."""
    left: Exact = sum(part.energy for part in parts if _may_move(part))
    rate, drawn = Fraction(top_kw).limit_denominator(1000) * KWH / HOUR, {}
    for part in sorted(filter(_may_move, parts), key=order):
        drawn[part.start] = min(left, max(part.energy, rate * part.length))
        left -= drawn[part.start]
    mean = max(stretch.periods, key=lambda period: period.kw)
    amps = mean.amps * top_kw / mean.kw if mean.kw else 0
    for part in parts:
        length = round(part.start + part.length) - round(part.start)
        if not _may_move(part):
            yield ChargingPeriod(part.activity, length, part.energy)
        elif not idles:
            yield ChargingPeriod(part.activity, length, drawn[part.start], mean.kw, mean.amps)
        else:
            busy = min(length, round(drawn[part.start] / rate))
            both = [
                ChargingPeriod("charging", busy, drawn[part.start], top_kw, amps),
                ChargingPeriod("parking", length - busy),
            ]
            yield from (each for each in (both if order(part) >= 0 else both[::-1]) if each.length or each.energy)
