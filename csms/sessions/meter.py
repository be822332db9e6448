"""What a charging session has delivered, judged from registers that may not be what they claim."""

import itertools
from collections.abc import Sequence
from datetime import datetime
from decimal import Decimal
from typing import NamedTuple

from csms.sessions.flags import Flag

# Some meters count in whole kWh, and a reading may be older than its timestamp.
_SLACK_WH, _SLACK_SECONDS, _OVER_RATING = 1000, 60, 1.25
# A register that has been stale for a while may leap, as long as the whole is possible.
_CATCHING_UP_WH = 10_000


class Point(NamedTuple):
    at: datetime
    wh: float | None
    watts: float | None = None


class Delivered(NamedTuple):
    energy_wh: Decimal
    flags: set[Flag]


def most_wh(watts: float, start: datetime, end: datetime) -> float:
    """More than this cannot have passed the meter in the time."""
    return _OVER_RATING * watts * (max(0.0, (end - start).total_seconds()) + _SLACK_SECONDS) / 3600 + _SLACK_WH


def delivered(start: Point, readings: Sequence[Point], stop: Point | None, rated_watts: float) -> Delivered:
    """The stop less the start, checked against the readings in time order. With no stop, the energy so far.

    Readings outside the two are another series: some firmware counts them from 0 but the ends over the meter's life,
    and some the reverse. Nothing is ever subtracted across series.
    """
    watts = max([rated_watts, *(point.watts or 0 for point in readings)])
    registers = [(point.at, point.wh) for point in readings if point.wh is not None]
    flags = set()
    if start.wh is None:
        flags.add(Flag.START_READING_MISSING)
    if stop and stop.wh is None:
        flags.add(Flag.STOP_READING_MISSING)
    last = (stop.at, stop.wh) if stop and stop.wh is not None else None
    if start.wh is None and not registers:
        return Delivered(Decimal(0), flags)
    first = registers[0] if start.wh is None else (start.at, start.wh)
    if last and last[1] < first[1]:
        return Delivered(Decimal(0), flags | {Flag.METER_BACKWARDS})

    below = [wh for _, wh in registers if wh < first[1] - 1]
    above = [wh for _, wh in registers if last and wh > last[1] + _SLACK_WH]
    # `meterStart` and `meterStop` are whole numbers, so a reading may lie a fraction outside them.
    between = [(at, wh) for at, wh in registers if wh > first[1] and (last is None or wh <= last[1])]
    unmoved_until = max([first[0], *(at for at, wh in registers if wh == first[1])])
    series = [(unmoved_until, first[1]), *between, *([last] if last else [])]
    if len(series) == 1 and below:
        if below[-1] <= most_wh(watts, start.at, registers[-1][0]):
            return Delivered(_exact(below[-1]), flags)
        return Delivered(Decimal(0), flags | {Flag.METER_BACKWARDS})

    jumps = [
        wh - first[1] > most_wh(watts, first[0], at) or wh - before_wh > most_wh(watts, before_at, at) + _CATCHING_UP_WH
        for (before_at, before_wh), (at, wh) in itertools.pairwise(series)
    ]
    if any(jumps):
        flags.add(Flag.METER_JUMP)
        if jumps[0] and (between or first[1] == 0):  # a placeholder, sent before the meter could be read
            series.pop(0)
    energy_wh = max(Decimal(0), _exact(series[-1][1]) - _exact(series[0][1]))
    if last and any(other and max(other) - min(other) > energy_wh + _SLACK_WH for other in (below, above)):
        flags.add(Flag.METER_MISMATCH)
    if energy_wh and (by_power := _integral_wh(readings)) > _SLACK_WH and by_power > 100 * energy_wh:
        flags.add(Flag.METER_SCALE)
    return Delivered(energy_wh, flags)


def _integral_wh(readings: Sequence[Point]) -> float:
    """A low estimate: a power holds until the next reading, for an hour at most, and no higher than that one's."""
    total = 0.0
    for before, after in itertools.pairwise(readings):
        watts = min(before.watts or 0, float("inf") if after.watts is None else after.watts)
        total += watts * min(1.0, (after.at - before.at).total_seconds() / 3600)
    return total


def _exact(watt_hours: float) -> Decimal:
    return round(Decimal(repr(watt_hours)), 3)
