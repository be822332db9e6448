"""How long a car will stay."""

import statistics
from collections.abc import Sequence

_USUAL_HOURS = 8.0
_LEAST_TO_COME_HOURS = 0.25
_ENOUGH_STAYS = 3


def predict_stay(stayed_hours: float, own_stays: Sequence[float], site_stays: Sequence[float]) -> float:
    """The median of the past stays that were longer than this one is so far: the driver's, or else everyone's."""
    least = stayed_hours + _LEAST_TO_COME_HOURS
    for history in (own_stays, site_stays):
        longer = [hours for hours in history if hours >= least]
        if len(longer) >= _ENOUGH_STAYS:
            return statistics.median(longer)
    return max(_USUAL_HOURS, least)
