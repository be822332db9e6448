"""What a policy is told of a car."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from csms.power.policies.course import Course
from csms.power.prediction import Outlook
from csms.power.wiring import Line, Room


# Not frozen, which would make it several times slower to build. No policy changes one.
@dataclass(slots=True, unsafe_hash=True)
class Car:
    key: int
    lines: tuple[Line, ...]
    min_amps: int
    max_amps: int  # what it can use now; on an outlet that only switches, the same as `min_amps`
    watts_per_amp: float
    outlook: Outlook
    amps: int = 0  # its present share
    seconds_since_switch: float = 0  # since it was last paused or resumed, or arrived
    stayed_hours: float = 0
    offered_hours: float = 0  # the part of that in which it was not paused
    energy_wh: float = 0
    soc_percent: float | None = None
    level: int | None = None  # 1 to 5 for an emergency vehicle
    paid_level: int | None = None  # 1 for 6.1, which comes before 6.2
    never_pause: bool = False  # it gets its least current before others of its level do
    course: Course | None = None  # under a site's plan

    @property
    def amp_hours(self) -> float:
        return self.energy_wh / self.watts_per_amp


class Terms(NamedTuple):
    room: Room
    turn_seconds: float


# The amps for each car, by key. A policy takes them from the room.
Policy = Callable[[Sequence[Car], Terms], dict[int, int]]
