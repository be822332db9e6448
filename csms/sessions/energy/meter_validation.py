"""Judges a charging session's meter readings, and so decides how much energy is billed.

The rule, in order. A flag, in brackets, holds the charging session until a person has reviewed it.

1. The energy is the register at the stop less the register at the start. If either is missing, the nearest reading
   stands in (`start-reading-missing`, `stop-reading-missing`). With no register at all, the intervals are added up.
2. A stop below the start gives 0 (`meter-backwards`, unless rounding explains it).
3. A reading below the start or above the stop belongs to another series, as after a reset or a spike. It is set aside:
   nothing is ever subtracted across series. But that series must not show more energy (`meter-mismatch`).
4. The register must not rise faster than the charger can deliver (`meter-jump`). If it does so straight from the
   start, the start was only a placeholder, and the energy counts from the first reading.
5. If nothing is flagged so far, the energy must agree with the intervals, the power and the current (`meter-low`,
   `meter-high`). A register that counts kWh as Wh is flagged in any case (`meter-scale`).

For example, at 22 kW, with an hour from each value to the next, all in Wh::

    start     readings            stop      energy
    500,000   501,000  503,000    507,000   7,000
    500,000   120      4,000      507,000   7,000                   the readings count from 0 (3)
    500,000   120      19,000     507,000   7,000  meter-mismatch   and they show 18,880 Wh (3)
    0         640,000  640,050    640,083   83     meter-jump       the start is a placeholder (4)
    500,000   501,000             100       0      meter-backwards  (2)
"""

import itertools
from collections.abc import Sequence
from datetime import datetime
from decimal import Decimal
from typing import NamedTuple

from csms.sessions.energy import intervals, power_check
from csms.sessions.energy.model import COARSEST_STEP_WH, DEFAULT_VOLTS, ROUNDING_WH, MeterPoint, max_wh
from csms.sessions.flags import Flag

_CATCH_UP_WH = 10_000  # a register that has been stale may leap by so much, as long as the total is possible
_TENTH_OF_A_KWH = 100


class DeliveredEnergy(NamedTuple):
    """The energy to bill, and the reasons why a person should review it first."""

    energy_wh: Decimal
    flags: set[Flag]


class _Register(NamedTuple):
    at: datetime
    wh: float


def delivered_energy(
    start: MeterPoint,
    readings: Sequence[MeterPoint],
    stop: MeterPoint | None,
    rated_watts: float,
    by_interval: Sequence[intervals.IntervalEnergy] = (),
    volts: float = DEFAULT_VOLTS,
) -> DeliveredEnergy:
    """Return the energy from the start to the stop, or with no stop the energy so far. Readings are in time order."""
    max_watts = max([rated_watts, *(point.watts or 0 for point in readings)])
    registers = [_Register(point.at, point.wh) for point in readings if point.wh is not None]
    if by_interval and _has_no_register(start, registers, stop):
        total_wh, flags = intervals.total_energy(start.at, by_interval, stop.at if stop else None, max_watts)
        energy_wh = _exact(total_wh)
    else:
        energy_wh, flags = _by_register(start, registers, stop, max_watts)
        flags |= _missing_ends(start, stop)
        if not flags and intervals.exceed_register(float(energy_wh), start.at, by_interval):
            flags.add(Flag.METER_LOW)
    points = [start, *readings, stop] if stop else [start, *readings]
    if power_check.counts_kwh_as_wh(float(energy_wh), readings):
        flags.add(Flag.METER_SCALE)
    elif not flags and power_check.counts_too_little(float(energy_wh), points, volts):
        flags.add(Flag.METER_LOW)
    elif not flags and power_check.counts_too_much(float(energy_wh), readings):
        flags.add(Flag.METER_HIGH)
    return DeliveredEnergy(energy_wh, flags)


def _by_register(
    start: MeterPoint, registers: list[_Register], stop: MeterPoint | None, max_watts: float
) -> DeliveredEnergy:
    """Return the energy that the register shows, by steps 1 to 4."""
    first = next(iter(registers), None) if start.wh is None else _Register(start.at, start.wh)
    if first is None:
        return DeliveredEnergy(Decimal(0), set())
    if stop is None or stop.wh is None:
        return _up_to_last_reading(start.at, first, registers, max_watts)
    if _runs_backwards(first.wh, stop.wh):
        return DeliveredEnergy(Decimal(0), {Flag.METER_BACKWARDS})
    return _up_to_stop(first, registers, _Register(stop.at, max(first.wh, stop.wh)), max_watts)


def _up_to_stop(first: _Register, registers: list[_Register], stop: _Register, max_watts: float) -> DeliveredEnergy:
    """Return the rise up to the stop. Readings outside the two ends can only flag it."""
    between = [each for each in registers if first.wh < each.wh <= stop.wh]
    above = [each for each in registers if each.wh > stop.wh + COARSEST_STEP_WH]
    energy_wh, flags = _rise(first, [*between, stop], registers, max_watts, has_readings=bool(between))
    if _shows_more(_below(first, registers), energy_wh) or _shows_more(above, energy_wh):
        flags.add(Flag.METER_MISMATCH)
    return DeliveredEnergy(energy_wh, flags)


def _up_to_last_reading(
    started_at: datetime, first: _Register, registers: list[_Register], max_watts: float
) -> DeliveredEnergy:
    """Return the rise up to the last reading, for a charging session that has no register at its stop, or no stop."""
    if higher := [each for each in registers if each.wh > first.wh]:
        return _rise(first, higher, registers, max_watts, has_readings=True)
    if not (lower := _below(first, registers)):
        return DeliveredEnergy(Decimal(0), set())
    if _counts_from_zero(started_at, lower[-1], max_watts):
        return DeliveredEnergy(_exact(lower[-1].wh), set())
    return DeliveredEnergy(Decimal(0), {Flag.METER_BACKWARDS})


def _rise(
    first: _Register, later: list[_Register], registers: list[_Register], max_watts: float, *, has_readings: bool
) -> DeliveredEnergy:
    """Return the rise from the first value to the last of the later values of its series, checked for jumps."""
    unmoved_until = max([first.at, *(each.at for each in registers if each.wh == first.wh)])
    steps = itertools.pairwise([_Register(unmoved_until, first.wh), *later])
    jumps = [_is_jump(first, before, after, max_watts) for before, after in steps]
    base = later[0] if jumps[0] and _may_be_placeholder(first, has_readings=has_readings) else first
    energy_wh = max(Decimal(0), _exact(later[-1].wh) - _exact(base.wh))
    return DeliveredEnergy(energy_wh, {Flag.METER_JUMP} if any(jumps) else set())


def _has_no_register(start: MeterPoint, registers: list[_Register], stop: MeterPoint | None) -> bool:
    """Whether the charger has no register. OCPP 1.6 demands one at each end, so it writes one number at both."""
    ends = {point.wh for point in (start, stop) if point and point.wh is not None}
    return len(ends) <= 1 and not any(each.wh for each in registers)


def _missing_ends(start: MeterPoint, stop: MeterPoint | None) -> set[Flag]:
    """Return a flag for the start, and one for the stop, if it came without a register."""
    ends = {Flag.START_READING_MISSING: start, Flag.STOP_READING_MISSING: stop}
    return {flag for flag, point in ends.items() if point and point.wh is None}


def _runs_backwards(start_wh: float, stop_wh: float) -> bool:
    """Whether the stop is below the start, by more than if one of them was cut to whole Wh or to tenths of a kWh."""
    in_tenths = start_wh % _TENTH_OF_A_KWH == 0 or stop_wh % _TENTH_OF_A_KWH == 0
    return start_wh - stop_wh >= _TENTH_OF_A_KWH if in_tenths else start_wh - stop_wh > ROUNDING_WH


def _below(first: _Register, registers: list[_Register]) -> list[_Register]:
    """Return the readings of a lower series. A start is often a whole number, so a fraction below it does not count."""
    return [each for each in registers if each.wh < first.wh - 1]


def _counts_from_zero(started_at: datetime, latest: _Register, max_watts: float) -> bool:
    """Whether a reading can be the energy since the start. Some firmware gives the meter's total only at the ends."""
    return latest.wh <= max_wh(max_watts, started_at, latest.at)


def _is_jump(first: _Register, before: _Register, after: _Register, max_watts: float) -> bool:
    """Whether the register rose by more than the charger can deliver, since the start or in this one step."""
    in_total = after.wh - first.wh > max_wh(max_watts, first.at, after.at)
    return in_total or after.wh - before.wh > max_wh(max_watts, before.at, after.at) + _CATCH_UP_WH


def _may_be_placeholder(first: _Register, *, has_readings: bool) -> bool:
    """Whether a start with a jump after it is taken to have been sent before the meter could be read.

    With only a stop after it, either may be the wrong one, so the start is dropped only if it is 0.
    """
    return has_readings or first.wh == 0


def _shows_more(other_series: list[_Register], energy_wh: Decimal) -> bool:
    """Whether the readings of another series rose by clearly more than the energy."""
    values = [each.wh for each in other_series]
    return bool(values) and max(values) - min(values) > energy_wh + COARSEST_STEP_WH


def _exact(watt_hours: float) -> Decimal:
    return round(Decimal(repr(watt_hours)), 3)
