"""What a policy is told of a car."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from csms.power.model.circuits import AvailableCurrent, CircuitPhase
from csms.power.model.time import SLOTS_PER_HOUR
from csms.power.prediction.departure import StayForecast


# Not frozen, which would make it several times slower to build. No policy changes one.
@dataclass(slots=True, unsafe_hash=True)
class Car:
    key: int
    lines: tuple[CircuitPhase, ...]
    min_amps: int
    max_amps: int  # what it can use now; on an outlet that only switches, the same as `min_amps`
    watts_per_amp: float
    outlook: StayForecast
    amps: int = 0  # its present share
    seconds_since_switch: float = 0  # since it was last paused or resumed, or arrived
    stayed_hours: float = 0
    offered_hours: float = 0  # the part of that in which it was not paused
    energy_wh: float = 0
    soc_percent: float | None = None
    level: int | None = None  # 1 to 5 for an emergency vehicle
    paid_level: int | None = None  # 1 for 6.1, which comes before 6.2
    never_pause: bool = False  # it gets its least current before others of its level do
    course: "ChargingPlan | None" = None  # under a site's plan

    @property
    def amp_hours(self) -> float:
        return self.energy_wh / self.watts_per_amp


class SharingLimits(NamedTuple):
    room: AvailableCurrent
    turn_seconds: float


# The amps for each car, by key. A policy takes them from the room.
Policy = Callable[[Sequence[Car], SharingLimits], dict[int, int]]


_MARGIN_HOURS, _MARGIN_SHARE = 0.25, 0.1


class ChargingPlan(NamedTuple):
    """Its times are hours since the car arrived, so a policy can follow it with no clock."""

    from_hours: float
    amps: tuple[int, ...]  # for each slot. The last goes on until the need is met, since cars take less than is offered
    is_trial: bool = False  # it starts early, to show how much it takes

    def amps_at(self, hours: float) -> int:
        return self.amps[min(int(self._slots_to(hours)), len(self.amps) - 1)]

    def amp_hours_after(self, hours: float) -> float:
        slot, part = divmod(self._slots_to(hours), 1)
        rest = self.amps[int(slot) :]
        return (sum(rest) - part * rest[0]) / SLOTS_PER_HOUR if rest else 0

    def resumes_hours(self, hours: float) -> float:
        """When it next has current."""
        slots = range(int(self._slots_to(hours)), len(self.amps))
        return next((self.from_hours + slot / SLOTS_PER_HOUR for slot in slots if self.amps[slot]), hours)

    def _slots_to(self, hours: float) -> float:
        return max(0.0, (hours - self.from_hours) * SLOTS_PER_HOUR + 1e-9)


# For a car that needs all that it can get.
UNRESTRICTED = ChargingPlan(0, (10**6,))


def finish_hours(stay_hours: float) -> float:
    """A plan ends a little before the departure, which leaves time to make up for what went wrong."""
    return stay_hours - min(_MARGIN_HOURS, _MARGIN_SHARE * stay_hours)


FIRST = -math.inf


@dataclass(slots=True)
class Bid:
    """A car stands at `standing + gain × amps`, and each amp goes to the car that stands lowest."""

    standing: float = 0
    gain: float = 1
    turn: float = 0  # orders the least currents of cars that have the same `start`
    start: float = FIRST  # where it stands while it asks for its least current
    owed_amps: int = 0  # it stands at `start` until it has these
