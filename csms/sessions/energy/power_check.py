"""Checks the energy that a register shows against the power and the current that the charger reported.

Power and current are snapshots, so each check leaves a wide margin. The power is used if it ever shows a car charging,
and otherwise the current: some firmware fills in 0 for what it cannot measure.
"""

import itertools
from collections.abc import Sequence
from datetime import timedelta

from csms.sessions.energy.model import COARSEST_STEP_WH, NEGLIGIBLE_WH, MeterPoint

_CHARGING_WATTS, _CHARGING_AMPS = 500, 5  # a car that is full may still draw a few amps, most of them reactive
_POWER_FACTOR = 0.9
_MAX_VOLTS = 1000  # of a DC charger, and more than three phases make together
_CLOSE_TOGETHER, _HOUR = timedelta(minutes=20), timedelta(hours=1)
_MIN_SHARE, _MIN_SHARE_AFTER_STANDSTILL, _MAX_SHARE = 0.8, 0.97, 1.5  # the register's, of what the power shows


def counts_kwh_as_wh(energy_wh: float, readings: Sequence[MeterPoint]) -> bool:
    """Return whether the register is in kWh, although it is labelled Wh."""
    return bool(energy_wh) and _min_wh(readings) > max(COARSEST_STEP_WH, 100 * energy_wh)


def counts_too_little(energy_wh: float, points: Sequence[MeterPoint], volts: float) -> bool:
    """Return whether the register stood still or ran slow under load. The points include the start and any stop."""
    if not _shows_charging(points):
        points = [point._replace(watts=_min_watts(point.amps, volts)) for point in points]
    slack_wh = NEGLIGIBLE_WH + _step_wh(points)
    missed = [_min_wh(run) > slack_wh for run in _standstills(points)]
    never_caught_up = any(missed[-1:])
    min_share = _MIN_SHARE_AFTER_STANDSTILL if any(missed) else _MIN_SHARE
    return never_caught_up or _min_wh(points) * min_share > energy_wh + slack_wh


def counts_too_much(energy_wh: float, readings: Sequence[MeterPoint]) -> bool:
    """Return whether, between readings that are close together, the register rose by far more than the power allows."""
    has_power = _shows_charging(readings)
    if not has_power:
        if not any((point.amps or 0) >= _CHARGING_AMPS for point in readings):
            return False
        readings = [point._replace(watts=point.amps and point.amps * _MAX_VOLTS) for point in readings]
    known = [(at, wh, watts) for at, wh, watts, _ in readings if wh is not None and watts is not None]
    risen_wh = allowed_wh = 0.0
    reached_wh = next((wh for _, wh, _ in known), 0)
    for (before_at, _, before_watts), (at, wh, watts) in itertools.pairwise(known):
        is_same_series = 0 <= wh - reached_wh <= energy_wh + 1
        if at - before_at <= _CLOSE_TOGETHER:
            allowed_wh += max(before_watts, watts) * ((at - before_at) / _HOUR)
            risen_wh += wh - reached_wh if is_same_series else 0
        reached_wh = wh if is_same_series else reached_wh
    is_too_much = risen_wh > _MAX_SHARE * allowed_wh + COARSEST_STEP_WH
    return is_too_much and not (has_power and _reports_one_phase(risen_wh, allowed_wh))


def _shows_charging(points: Sequence[MeterPoint]) -> bool:
    return any((point.watts or 0) >= _CHARGING_WATTS for point in points)


def _reports_one_phase(risen_wh: float, allowed_wh: float) -> bool:
    """Whether the power is about a third of the truth. Some firmware reports one phase's as that of all three."""
    return 2.7 * allowed_wh < risen_wh < 3.2 * allowed_wh


def _min_watts(amps: float | None, volts: float) -> float | None:
    return amps and (amps * volts * _POWER_FACTOR if amps >= _CHARGING_AMPS else 0)


def _min_wh(points: Sequence[MeterPoint]) -> float:
    """Return a low estimate of the energy, from the power.

    The lower of two powers holds between them. A long time between them counts half, and as an hour at most.
    """
    total = 0.0
    powers = [(point.at, max(0.0, point.watts)) for point in points if point.watts is not None]
    for (before_at, before_watts), (at, watts) in itertools.pairwise(powers):
        time = at - before_at
        counted = time if time <= _CLOSE_TOGETHER else max(_CLOSE_TOGETHER, min(time, _HOUR) / 2)
        total += min(before_watts, watts) * (counted / _HOUR)
    return total


def _step_wh(points: Sequence[MeterPoint]) -> int:
    """Return how much energy may pass before the register shows it: a kWh, a tenth of one, or nothing."""
    registers = [point.wh for point in points if point.wh is not None]
    return next((step for step in (COARSEST_STEP_WH, 100) if all(wh % step == 0 for wh in registers)), 0)


def _standstills(points: Sequence[MeterPoint]) -> list[list[MeterPoint]]:
    """Return the points that have a register, in runs over which it did not move. One that is always 0 is none."""
    with_register = (point for point in points if point.wh is not None)
    runs = [[*run] for _, run in itertools.groupby(with_register, key=lambda point: point.wh)]
    return runs if any(point.wh for point in points) else []
