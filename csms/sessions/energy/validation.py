"""What a charging session has delivered, judged from registers that may not be what they claim.

`delivered` decides what is billed. Each fault of chargers' firmware has one function below it.
"""

import itertools
from collections.abc import Sequence
from datetime import datetime
from decimal import Decimal
from typing import NamedTuple

from csms.sessions.energy import intervals, power_check
from csms.sessions.energy.intervals import IntervalEnergy
from csms.sessions.energy.points import COARSEST_STEP_WH, ROUNDING_WH, MeterPoint, most_wh
from csms.sessions.flags import Flag

# A register that has been stale for a while may leap, as long as the whole is possible.
_CATCHING_UP_WH = 10_000
_TENTH_OF_A_KWH = 100


class RegisterValue(NamedTuple):
    at: datetime
    wh: float


class DeliveredEnergy(NamedTuple):
    energy_wh: Decimal
    flags: set[Flag]


def delivered_energy(
    start: MeterPoint,
    readings: Sequence[MeterPoint],
    stop: MeterPoint | None,
    rated_watts: float,
    by_interval: Sequence[IntervalEnergy] = (),
    volts: float = 230,
) -> DeliveredEnergy:
    """The stop less the start, checked against the readings in time order. With no stop, the energy so far."""
    watts = max([rated_watts, *(point.watts or 0 for point in readings)])
    registers = [RegisterValue(point.at, point.wh) for point in readings if point.wh is not None]
    if by_interval and _has_no_register(start, registers, stop):
        total_wh, flags = intervals.total_energy(start.at, by_interval, stop and stop.at, watts)
        energy_wh = _exact(total_wh)
    else:
        energy_wh, flags = _by_register(start, registers, stop, watts)
        if not flags and intervals.exceed_register(float(energy_wh), start.at, by_interval):
            flags.add(Flag.METER_LOW)
    points = [start, *readings, *([stop] if stop else [])]
    if power_check.is_in_kwh(float(energy_wh), readings):
        flags.add(Flag.METER_SCALE)
    elif not flags and power_check.counts_too_little(float(energy_wh), points, volts):
        flags.add(Flag.METER_LOW)
    elif not flags and power_check.counts_too_much(float(energy_wh), readings):
        flags.add(Flag.METER_HIGH)
    return DeliveredEnergy(energy_wh, flags)


def _by_register(
    start: MeterPoint, registers: list[RegisterValue], stop: MeterPoint | None, watts: float
) -> DeliveredEnergy:
    """Readings outside the start and the stop are another series. Nothing is ever subtracted across series."""
    flags = _missing_ends(start, stop)
    if start.wh is None and not registers:
        return DeliveredEnergy(Decimal(0), flags)
    first = registers[0] if start.wh is None else RegisterValue(start.at, start.wh)
    last = RegisterValue(stop.at, stop.wh) if stop and stop.wh is not None else None
    if last and last.wh < first.wh:
        if not _is_rounding_error(first.wh, last.wh):
            return DeliveredEnergy(Decimal(0), flags | {Flag.METER_BACKWARDS})
        last = last._replace(wh=first.wh)

    # The start and the stop are often whole numbers, so a reading may lie a fraction outside them.
    below = [each for each in registers if each.wh < first.wh - 1]
    above = [each for each in registers if last and each.wh > last.wh + COARSEST_STEP_WH]
    series = _series(first, registers, last)
    if len(series) == 1 and below:
        if _counts_from_zero(start.at, below[-1], watts):
            return DeliveredEnergy(_exact(below[-1].wh), flags)
        return DeliveredEnergy(Decimal(0), flags | {Flag.METER_BACKWARDS})

    if any(jumps := _jumps(first, series, watts)):
        flags.add(Flag.METER_JUMP)
        if jumps[0] and _starts_with_placeholder(series, has_stop=last is not None):
            series = series[1:]
    energy_wh = max(Decimal(0), _exact(series[-1].wh) - _exact(series[0].wh))
    if last and (_shows_more(below, energy_wh) or _shows_more(above, energy_wh)):
        flags.add(Flag.METER_MISMATCH)
    return DeliveredEnergy(energy_wh, flags)


def _series(first: RegisterValue, registers: list[RegisterValue], last: RegisterValue | None) -> list[RegisterValue]:
    """From the last moment at which the register had not moved, through the readings between the two ends."""
    unmoved_until = max([first.at, *(each.at for each in registers if each.wh == first.wh)])
    between = [each for each in registers if each.wh > first.wh and (last is None or each.wh <= last.wh)]
    return [RegisterValue(unmoved_until, first.wh), *between, *([last] if last else [])]


def _has_no_register(start: MeterPoint, registers: list[RegisterValue], stop: MeterPoint | None) -> bool:
    """OCPP 1.6 demands a register at each end, so a charger without one writes the same number at both."""
    ends = {point.wh for point in (start, stop) if point and point.wh is not None}
    return len(ends) <= 1 and not any(each.wh for each in registers)


def _missing_ends(start: MeterPoint, stop: MeterPoint | None) -> set[Flag]:
    ends = {Flag.START_READING_MISSING: start, Flag.STOP_READING_MISSING: stop}
    return {flag for flag, point in ends.items() if point and point.wh is None}


def _is_rounding_error(one_wh: float, other_wh: float) -> bool:
    """Whether two registers are one reading, of which one may have been cut to whole Wh or to tenths of a kWh."""
    in_tenths = one_wh % _TENTH_OF_A_KWH == 0 or other_wh % _TENTH_OF_A_KWH == 0
    difference = abs(one_wh - other_wh)
    return difference <= ROUNDING_WH or (in_tenths and difference < _TENTH_OF_A_KWH)


def _counts_from_zero(started_at: datetime, latest: RegisterValue, watts: float) -> bool:
    """Some firmware counts its readings from 0, but the start and the stop over the meter's life."""
    return latest.wh <= most_wh(watts, started_at, latest.at)


def _jumps(first: RegisterValue, series: list[RegisterValue], watts: float) -> list[bool]:
    """For each step, whether the register rose by more than the charger can deliver."""
    return [
        after.wh - first.wh > most_wh(watts, first.at, after.at)
        or after.wh - before.wh > most_wh(watts, before.at, after.at) + _CATCHING_UP_WH
        for before, after in itertools.pairwise(series)
    ]


def _starts_with_placeholder(series: list[RegisterValue], *, has_stop: bool) -> bool:
    """Of a series that begins with a jump: its start was sent before the meter could be read."""
    has_readings = len(series) > (2 if has_stop else 1)
    return has_readings or series[0].wh == 0


def _shows_more(other_series: list[RegisterValue], energy_wh: Decimal) -> bool:
    """Whether readings of another series rose by more than the start and the stop did."""
    values = [each.wh for each in other_series]
    return bool(values) and max(values) - min(values) > energy_wh + COARSEST_STEP_WH


def _exact(watt_hours: float) -> Decimal:
    return round(Decimal(repr(watt_hours)), 3)
