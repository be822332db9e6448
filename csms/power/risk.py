"""The chance that a car leaves short, judged from past stays."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

_SLOTS_AN_HOUR = 2
_SLOTS = 72 * _SLOTS_AN_HOUR
_HOURS_TO_COME = (np.arange(_SLOTS) + 0.5) / _SLOTS_AN_HOUR

# A past stay's weight is 1 if it is the driver's own and began at this time of day.
_SOMEONE_ELSES = 0.004
_SAME_WEEKDAY = 2
_NEAR_HOURS = 3  # one that began this far off on the clock has about a quarter
_ANY_TIME_OF_DAY = 0.02
_NEVER_SEEN = 1e-4  # of each slot
_BLUR = np.array([0.03, 0.06, 0.1, 0.18, 0.26, 0.18, 0.1, 0.06, 0.03])  # over neighbouring slots
_NIGHT_HOUR = 4  # a stay across it was overnight

Past = Sequence[tuple[datetime, float, float]]  # arrival, hours, energy


def chance_short(hours_to_come: float | NDArray[np.float64], usual_wh: float) -> NDArray[np.float64]:
    """Wants are taken as exponential. A car gets 14 kWh in 4 hours, and more an hour later on, as others fill up."""
    chance: NDArray[np.float64] = np.exp(-14_000 * (hours_to_come / 4) ** 1.3 / usual_wh)
    return chance


class Risks:
    """`chance_short` over the past stays that were longer than this one is so far, worked out for each half hour."""

    def __init__(self, arrived_at: datetime, own: Past, everyones: Past, usual_wh: float) -> None:
        leaving = _leaving(arrived_at, own, everyones)
        short = np.convolve(leaving[::-1], chance_short(_HOURS_TO_COME, usual_wh))[:_SLOTS]
        self._by_slot: list[float] = (short / leaving[::-1].cumsum())[::-1].tolist()

    def at(self, stayed_hours: float) -> float:
        hours = stayed_hours if stayed_hours < 48 else 24 + stayed_hours % 24  # later days are like the second
        slot, part = divmod(max(hours, 0) * _SLOTS_AN_HOUR, 1)
        return self._by_slot[int(slot)] * (1 - part) + self._by_slot[int(slot) + 1] * part


def _leaving(arrived_at: datetime, own: Past, everyones: Past) -> NDArray[np.float64]:
    """The weight of leaving in each slot after the arrival."""
    stays, weekday = [*own, *everyones], arrived_at.weekday()
    began = np.array([at.hour + at.minute / 60 for at, _, _ in stays])
    hours = np.array([hours for _, hours, _ in stays], dtype=float)
    weights = np.array([_SAME_WEEKDAY if at.weekday() == weekday else 1 for at, _, _ in stays], dtype=float)
    later = (began - (arrived_at.hour + arrived_at.minute / 60) + 12) % 24 - 12
    weights *= (1 + (later / _NEAR_HOURS) ** 2) ** -2 + _ANY_TIME_OF_DAY
    weights[len(own) :] *= _SOMEONE_ELSES
    # Whoever stays overnight leaves by the clock, whenever they came.
    hours += later * (((began - _NIGHT_HOUR) % 24 + hours > 24) & (hours + later > 0.5))
    slots = np.clip(hours * _SLOTS_AN_HOUR, 0, _SLOTS - 1).astype(int)
    leaving: NDArray[np.float64] = np.convolve(np.bincount(slots, weights, _SLOTS), _BLUR, "same") + _NEVER_SEEN
    return leaving
