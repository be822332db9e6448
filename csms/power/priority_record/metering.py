"""What a charging session's readings say about the current that its car drew. No I/O."""

import itertools
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

_IDLE_AMPS, _MIN_CHARGING_AMPS = 1, 6
_MAX_INTERVAL = timedelta(minutes=20)  # a reading says too little about more, unless the register has stood still


class VisitReading(NamedTuple):
    at: datetime
    energy_wh: float | None
    power_w: float | None = None
    amps: float | None = None  # on the busiest phase


class Rating(NamedTuple):
    amps: float
    phases: int
    voltage: float
    is_dc: bool

    def amps_for(self, watts: float) -> tuple[float, float]:
        """The least and the most on the busiest phase, since power does not say how many phases a car uses."""
        on_one = watts / self.voltage
        counts = [self.phases] if self.is_dc else range(1, self.phases + 1)
        fitting = [on_one / count for count in counts if on_one / count <= 1.1 * self.amps]
        return (0, 0) if on_one < _IDLE_AMPS else (on_one / self.phases, max(fitting, default=on_one / self.phases))


class CurrentSample(NamedTuple):
    """From one reading to the next. The car drew this at the latest by its end."""

    started_at: datetime
    ended_at: datetime
    least_amps: float
    most_amps: float


def samples(points: Sequence[VisitReading], rating: Rating) -> Iterator[CurrentSample]:
    """The points are the start, the readings in order, and the stop."""
    step_wh = _register_step(points)
    # In less time than this, a coarse register may stand still although the car draws.
    telling = timedelta(hours=2 * step_wh / (_MIN_CHARGING_AMPS * rating.voltage))
    since, register = points[0].at, points[0].energy_wh
    for point in points[1:]:
        length = point.at - since
        if length <= timedelta():
            register = point.energy_wh if register is None else register
            continue
        rise = None if point.energy_wh is None or register is None else point.energy_wh - register
        mean = None if rise is None or rise < 0 else rating.amps_for(rise * (timedelta(hours=1) / length))
        instant = _instant(point, rating)
        if instant is None and (point.energy_wh is None or (mean and length < telling and (rise or 0) < 10 * step_wh)):
            continue
        amps = instant if instant and (instant[1] or mean is None) else mean
        is_whole_visit = instant is None and (since, point) == (points[0].at, points[-1])
        if amps and (amps == mean == (0, 0) or not (length > _MAX_INTERVAL or is_whole_visit)):
            yield CurrentSample(since, point.at, *amps)
        since, register = point.at, point.energy_wh


def _instant(point: VisitReading, rating: Rating) -> tuple[float, float] | None:
    if point.amps is not None and not rating.is_dc:  # a DC charger's current is that of the battery
        return (point.amps, point.amps) if point.amps >= _IDLE_AMPS else (0, 0)
    return None if point.power_w is None else rating.amps_for(point.power_w)


def _register_step(points: Sequence[VisitReading]) -> int:
    registers = [point.energy_wh for point in points if point.energy_wh is not None]
    rises = [round(later - earlier) for earlier, later in itertools.pairwise(registers)]
    return next(step for step in (1000, 100, 10, 1) if step == 1 or (any(rises) and not any(r % step for r in rises)))
