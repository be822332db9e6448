"""Figures to show: no finer than a forecast can be, never in the past, and not changed for a trifle."""

import math
from datetime import UTC, datetime

from csms.power.ready_times.model import CarForecast

_NOTHING_SHOWN = CarForecast()


def rounded(forecast: CarForecast, now: datetime, shown: CarForecast = _NOTHING_SHOWN) -> CarForecast:
    """Round times up and energy down. A figure that was `shown` before stays, unless it is now half a step off."""
    ready_at, energy_at = _round_time(forecast.ready_at, now, shown.ready_at), forecast.energy_at
    if ready_at and energy_at and energy_at > now and not forecast.is_short:
        ready_at = min(ready_at, energy_at)  # rounding must not make it late
    starts_at, energy_wh = _round_time(forecast.starts_at, now, shown.starts_at), forecast.energy_wh
    if energy_wh is not None:
        step = 100 if energy_wh < 2000 else 500 if energy_wh < 10_000 else 1000
        is_near = shown.energy_wh is not None and -step / 2 <= energy_wh - shown.energy_wh < 1.5 * step
        energy_wh = shown.energy_wh if is_near else (energy_wh + 1) // step * step
    if starts_at and ready_at:
        starts_at = min(starts_at, ready_at)
    return forecast._replace(starts_at=starts_at, ready_at=ready_at, energy_wh=energy_wh)


def _round_time(at: datetime | None, now: datetime, shown: datetime | None) -> datetime | None:
    if at is None:
        return None
    ahead = max(1.0, (at - now).total_seconds())
    step = 60 if ahead <= 20 * 60 else 5 * 60 if ahead <= 3 * 3600 else 15 * 60
    if shown and shown > now and -step / 2 <= (shown - now).total_seconds() - ahead < 1.5 * step:
        return shown
    return datetime.fromtimestamp(math.ceil((now.timestamp() + ahead) / step) * step, UTC)
