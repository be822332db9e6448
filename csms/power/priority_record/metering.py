"""What a charging session's readings say about the current that its car drew. No I/O."""

import itertools
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

_IDLE_AMPS, _MIN_CHARGING_AMPS = 1, 6
_MAX_INTERVAL = timedelta(minutes=20)  # readings further apart tell nothing, unless the register has stood still


class VisitReading(NamedTuple):
    """What a charger's meter showed at one time."""

    at: datetime
    energy_wh: float | None
    power_w: float | None = None
    amps: float | None = None  # on the busiest phase


class EvseRating(NamedTuple):
    """What an EVSE can deliver, which is needed to turn power into current."""

    amps: float
    phases: int
    voltage: float
    is_dc: bool

    def amps_for(self, watts: float) -> tuple[float, float]:
        """Return the lowest and highest possible current on the busiest phase. Power does not tell the phases used."""
        on_one = watts / self.voltage
        counts = [self.phases] if self.is_dc else range(1, self.phases + 1)
        fitting = [on_one / count for count in counts if on_one / count <= 1.1 * self.amps]
        return (0, 0) if on_one < _IDLE_AMPS else (on_one / self.phases, max(fitting, default=on_one / self.phases))


class CurrentSample(NamedTuple):
    """The current between two readings. The car drew it at the latest by the second."""

    started_at: datetime
    ended_at: datetime
    min_amps: float
    max_amps: float


def current_samples(readings: Sequence[VisitReading], rating: EvseRating) -> Iterator[CurrentSample]:
    """Yield the current between readings, where they tell it. Give the start, the readings in order, and the stop."""
    step_wh = _register_step(readings)
    # In less time than this, a coarse register may stand still although the car draws.
    min_interval = timedelta(hours=2 * step_wh / (_MIN_CHARGING_AMPS * rating.voltage))
    since, register = readings[0].at, readings[0].energy_wh
    for reading in readings[1:]:
        length = reading.at - since
        if length <= timedelta():
            register = reading.energy_wh if register is None else register
            continue
        rise = None if reading.energy_wh is None or register is None else reading.energy_wh - register
        mean = None if rise is None or rise < 0 else rating.amps_for(rise * (timedelta(hours=1) / length))
        instant = _instant_amps(reading, rating)
        is_too_coarse = mean and length < min_interval and (rise or 0) < 10 * step_wh
        if instant is None and (reading.energy_wh is None or is_too_coarse):
            continue
        amps = instant if instant and (instant[1] or mean is None) else mean
        is_whole_visit = instant is None and (since, reading) == (readings[0].at, readings[-1])
        if amps and (amps == mean == (0, 0) or not (length > _MAX_INTERVAL or is_whole_visit)):
            yield CurrentSample(since, reading.at, *amps)
        since, register = reading.at, reading.energy_wh


def _instant_amps(reading: VisitReading, rating: EvseRating) -> tuple[float, float] | None:
    if reading.amps is not None and not rating.is_dc:  # a DC charger's current is that of the battery
        return (reading.amps, reading.amps) if reading.amps >= _IDLE_AMPS else (0, 0)
    return None if reading.power_w is None else rating.amps_for(reading.power_w)


def _register_step(readings: Sequence[VisitReading]) -> int:
    """Return the resolution of the energy register, in Wh."""
    registers = [reading.energy_wh for reading in readings if reading.energy_wh is not None]
    rises = [round(later - earlier) for earlier, later in itertools.pairwise(registers)]
    return next(step for step in (1000, 100, 10, 1) if step == 1 or (any(rises) and not any(r % step for r in rises)))
