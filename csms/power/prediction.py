"""How long a car will stay."""

import statistics
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

_USUAL_HOURS = 8.0
_LEAST_TO_COME_HOURS = 0.25
_ENOUGH_STAYS = 3


class Stay(NamedTuple):
    """A charging session that has ended."""

    arrived_at: datetime  # in site time
    hours: float
    energy_wh: float


class Need(NamedTuple):
    """What the driver or the car has stated. Both count from the arrival."""

    energy_wh: float | None = None
    stay_hours: float | None = None


NO_NEED = Need()


class Outlook:
    """What can be told of one car's stay. It is made once, and asked at every allocation."""

    def __init__(
        self,
        arrived_at: datetime,
        own: Sequence[Stay] = (),
        everyones: Sequence[Stay] = (),
        need: Need = NO_NEED,
        arrival_soc_percent: float | None = None,
    ) -> None:
        """`arrived_at` is in site time. The histories are newest first."""
        self.need, self._histories = need, (own, everyones)

    def stay_hours(self, stayed_hours: float) -> float:
        """The median of the past stays that were longer than this one is so far: the driver's, or else everyone's."""
        least = stayed_hours + _LEAST_TO_COME_HOURS
        if self.need.stay_hours is not None:
            return max(self.need.stay_hours, least)
        for history in self._histories:
            longer = [stay.hours for stay in history if stay.hours >= least]
            if len(longer) >= _ENOUGH_STAYS:
                return statistics.median(longer)
        return max(_USUAL_HOURS, least)
