"""How long a car will stay, and how likely it is to leave short."""

import bisect
from collections.abc import Iterator, Sequence
from datetime import datetime
from functools import cached_property
from itertools import accumulate
from statistics import fmean
from typing import NamedTuple

from csms.power.prediction.shortfall_risk import ShortfallRisk, chance_short

# How many past stays an outlook is given, newest first: the driver's own, and everyone's at the site.
OWN_STAYS = 60
SITE_STAYS = 200

_USUAL_HOURS = 8.0
_MIN_TO_COME_HOURS = 0.25
_ENOUGH_STAYS = 3
_NEAR_HOURS = 2  # arrivals this close on the clock are alike
_USUAL_BATTERY_WH = 60_000
_USUAL_WATTS = 7_400
_USUAL_WH = 13_000
_MIN_WH = 1000
_SITE_COUNTS_FOR = 2
_MIN_RISK = 0.002


class PastStay(NamedTuple):
    """A charging session that has ended."""

    arrived_at: datetime  # in site time
    hours: float
    energy_wh: float


class Need(NamedTuple):
    """What the driver or the car has stated. Both count from the arrival."""

    energy_wh: float | None = None
    stay_hours: float | None = None


NO_NEED = Need()


class StayForecast:
    """What can be told of one car's stay. It is made once, and asked at every allocation."""

    def __init__(
        self,
        arrived_at: datetime,
        own: Sequence[PastStay] = (),
        everyones: Sequence[PastStay] = (),
        need: Need = NO_NEED,
        arrival_soc_percent: float | None = None,
    ) -> None:
        """`arrived_at` is in site time. The histories are newest first."""
        self.need = need
        self._arrived_at, self._own, self._everyones = arrived_at, own, everyones
        self._battery_room_wh = None
        if arrival_soc_percent is not None:
            self._battery_room_wh = _USUAL_BATTERY_WH * (1 - min(max(arrival_soc_percent, 0), 100) / 100)
        self._wanted_wh = self._battery_room_wh if need.energy_wh is None else need.energy_wh
        self._unsorted, self._sorted = self._alike_stays(), list[list[float]]()

    def stay_hours(self, stayed_hours: float) -> float:
        """What was stated, or else the median of the most alike past stays that were longer than this one is so far."""
        least = stayed_hours + _MIN_TO_COME_HOURS
        if self.need.stay_hours is not None:
            return max(self.need.stay_hours, least)
        for hours in self._sorted:
            first = bisect.bisect_left(hours, least)
            if len(hours) - first >= _ENOUGH_STAYS:
                return (hours[(first + len(hours) - 1) // 2] + hours[(first + len(hours)) // 2]) / 2
        if (stays := next(self._unsorted, None)) is not None:
            self._sorted.append(sorted([stay.hours for stay in stays]))
            return self.stay_hours(stayed_hours)
        return max(_USUAL_HOURS if self._battery_room_wh is None else self._battery_room_wh / _USUAL_WATTS, least)

    def risk(self, stayed_hours: float, had_wh: float, watts: float) -> float:
        """The chance that the car leaves before it is full, where an equal share is `watts`. Never 0."""
        hours_to_fill = self.lacking_wh(had_wh) / watts
        if self.need.stay_hours is not None and stayed_hours < self.need.stay_hours:
            return _MIN_RISK + chance_short(self.need.stay_hours - stayed_hours, hours_to_fill)
        return _MIN_RISK + self._risks.at(stayed_hours, hours_to_fill)

    def lacking_wh(self, had_wh: float) -> float:
        """What a car that is not full still wants. With nothing stated, the mean rest of the driver's larger charges.

        The site's mean charge counts as a few of those, so it decides for a new driver, or a car that is past them all.
        """
        if self._wanted_wh is not None:
            return max(self._wanted_wh - had_wh, _MIN_WH)
        energies, sums = self._own_energies
        larger = len(energies) - bisect.bisect(energies, had_wh)
        return (sums[larger] - larger * had_wh) / (larger + _SITE_COUNTS_FOR)

    @cached_property
    def _risks(self) -> ShortfallRisk:
        return ShortfallRisk(self._arrived_at, self._own, self._everyones)

    @cached_property
    def _own_energies(self) -> tuple[list[float], list[float]]:
        """In rising order; and the running sums from the largest down, which start with the site's part."""
        energies = sorted([stay.energy_wh for stay in self._own])
        site_wh = max(fmean([_USUAL_WH, *[stay.energy_wh for stay in self._everyones]]), _MIN_WH)
        return energies, [*accumulate(reversed(energies), initial=_SITE_COUNTS_FOR * site_wh)]

    def _alike_stays(self) -> Iterator[Sequence[PastStay]]:
        """The most alike first. Most cars never need the later ones."""
        yield _begun_near(self._own, self._arrived_at)
        yield self._own
        if (room_wh := self._battery_room_wh) is not None:
            yield sorted(self._everyones, key=lambda stay: abs(stay.energy_wh - room_wh))[: len(self._everyones) // 4]
        yield _begun_near(self._everyones, self._arrived_at)
        yield self._everyones


def _begun_near(stays: Sequence[PastStay], moment: datetime) -> list[PastStay]:
    earliest = moment.hour + moment.minute / 60 - _NEAR_HOURS
    return [
        stay
        for stay in stays
        if (stay.arrived_at.hour + stay.arrived_at.minute / 60 - earliest) % 24 <= 2 * _NEAR_HOURS
    ]
