"""Checks the energy that a register shows against the power and the current that the charger reported.

Power and current are snapshots, so each check leaves a wide margin. Power counts before current. One that never shows
a car charging is not used: some firmware fills in 0 for what it cannot measure.
"""

import itertools
from collections.abc import Sequence
from datetime import timedelta

from csms.sessions.energy.points import COARSEST_STEP_WH, NEGLIGIBLE_WH, MeterPoint

# A car that is full may still draw a few amps, most of them reactive.
_CHARGING_WATTS, _CHARGING_AMPS, _POWER_FACTOR = 500, 5, 0.9
_MAX_VOLTS = 1000  # of a DC charger, and more than three phases make together
_CLOSE_TOGETHER = timedelta(minutes=20)
# The register as a share of what the power shows: the least, the least once it has stood still, and the most.
_MIN_SHARE, _MIN_AFTER_STANDSTILL, _MAX_SHARE = 0.8, 0.97, 1.5


def is_in_kwh(energy_wh: float, readings: Sequence[MeterPoint]) -> bool:
    """Whether the register is in kWh, although it is labelled Wh."""
    return bool(energy_wh) and _least_wh(readings) > max(COARSEST_STEP_WH, 100 * energy_wh)


def counts_too_little(energy_wh: float, points: Sequence[MeterPoint], volts: float) -> bool:
    """Whether the register stood still or ran slow under load. The points include the start and any stop."""
    if not _shows_charging(points):
        points = [point._replace(watts=_least_watts(point.amps, volts)) for point in points]
    least_wh, slack_wh = _least_wh(points), NEGLIGIBLE_WH + _step_wh(points)
    missed = [_least_wh(run) > slack_wh for run in _standstills(points)]
    if missed and missed[-1]:  # it never caught up
        return True
    return least_wh * (_MIN_AFTER_STANDSTILL if any(missed) else _MIN_SHARE) > energy_wh + slack_wh


def counts_too_much(energy_wh: float, readings: Sequence[MeterPoint]) -> bool:
    """Whether, between readings that are close together, the register rose by far more than the power allows."""
    has_power = _shows_charging(readings)
    if not has_power:
        if not any((point.amps or 0) >= _CHARGING_AMPS for point in readings):
            return False
        readings = [point._replace(watts=point.amps and point.amps * _MAX_VOLTS) for point in readings]
    known = [(at, wh, watts) for at, wh, watts, _ in readings if wh is not None and watts is not None]
    risen_wh = allowed_wh = 0.0
    reached_wh = known[0][1] if known else 0
    for (before_at, _, before_watts), (at, wh, watts) in itertools.pairwise(known):
        is_of_the_series = 0 <= wh - reached_wh <= energy_wh + 1
        if at - before_at <= _CLOSE_TOGETHER:
            allowed_wh += max(before_watts, watts) * ((at - before_at) / timedelta(hours=1))
            risen_wh += wh - reached_wh if is_of_the_series else 0
        reached_wh = wh if is_of_the_series else reached_wh
    is_too_much = risen_wh > _MAX_SHARE * allowed_wh + COARSEST_STEP_WH
    return is_too_much and not (has_power and _is_of_one_phase(risen_wh, allowed_wh))


def _shows_charging(points: Sequence[MeterPoint]) -> bool:
    return any((point.watts or 0) >= _CHARGING_WATTS for point in points)


def _is_of_one_phase(risen_wh: float, allowed_wh: float) -> bool:
    """Some firmware reports the power of one phase as that of all three."""
    return 2.7 * allowed_wh < risen_wh < 3.2 * allowed_wh


def _least_watts(amps: float | None, volts: float) -> float | None:
    return amps and (amps * volts * _POWER_FACTOR if amps >= _CHARGING_AMPS else 0)


def _least_wh(points: Sequence[MeterPoint]) -> float:
    """A low estimate: the lower of two powers holds between them. A long time counts half, for an hour at most."""
    total = 0.0
    powers = [(point.at, max(0.0, point.watts)) for point in points if point.watts is not None]
    for (before_at, before_watts), (at, watts) in itertools.pairwise(powers):
        time = at - before_at
        counted = time if time <= _CLOSE_TOGETHER else max(_CLOSE_TOGETHER, min(time, timedelta(hours=1)) / 2)
        total += min(before_watts, watts) * (counted / timedelta(hours=1))
    return total


def _step_wh(points: Sequence[MeterPoint]) -> int:
    """How much may pass before the register shows it."""
    registers = [point.wh for point in points if point.wh is not None]
    return next((step for step in (COARSEST_STEP_WH, 100) if all(wh % step == 0 for wh in registers)), 0)


def _standstills(points: Sequence[MeterPoint]) -> list[list[MeterPoint]]:
    """The points that have a register, in runs over which it did not move."""
    with_register = (point for point in points if point.wh is not None)
    runs = [[*run] for _, run in itertools.groupby(with_register, key=lambda point: point.wh)]
    return runs if any(point.wh for run in runs for point in run) else []  # a register that is always 0 is none
