"""How long a car will stay."""

import bisect
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

# How many past stays an outlook is given, newest first: the driver's own, and everyone's at the site.
OWN_STAYS = 60
SITE_STAYS = 200

_USUAL_HOURS = 8.0
_LEAST_TO_COME_HOURS = 0.25
_ENOUGH_STAYS = 3
_NEAR_HOURS = 2  # arrivals this close on the clock are alike
_USUAL_BATTERY_WH = 60_000
_USUAL_WATTS = 7_400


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
        self.need, self._usual_hours = need, _USUAL_HOURS
        histories = [_begun_near(own, arrived_at), own]
        if arrival_soc_percent is not None:
            room_wh = _USUAL_BATTERY_WH * (1 - min(max(arrival_soc_percent, 0), 100) / 100)
            by_likeness = sorted(everyones, key=lambda stay: abs(stay.energy_wh - room_wh))
            histories.append(by_likeness[: len(by_likeness) // 4])
            self._usual_hours = room_wh / _USUAL_WATTS
        histories += [_begun_near(everyones, arrived_at), everyones]
        self._histories = [sorted(stay.hours for stay in history) for history in histories]

    def stay_hours(self, stayed_hours: float) -> float:
        """What was stated, or else the median of the most alike past stays that were longer than this one is so far."""
        least = stayed_hours + _LEAST_TO_COME_HOURS
        if self.need.stay_hours is not None:
            return max(self.need.stay_hours, least)
        for hours in self._histories:
            first = bisect.bisect_left(hours, least)
            if len(hours) - first >= _ENOUGH_STAYS:
                return (hours[(first + len(hours) - 1) // 2] + hours[(first + len(hours)) // 2]) / 2
        return max(self._usual_hours, least)


def _begun_near(stays: Sequence[Stay], moment: datetime) -> list[Stay]:
    earliest = moment.hour + moment.minute / 60 - _NEAR_HOURS
    return [
        stay
        for stay in stays
        if (stay.arrived_at.hour + stay.arrived_at.minute / 60 - earliest) % 24 <= 2 * _NEAR_HOURS
    ]
