"""Offline sharing: a fixed share for each connector, which its charger applies when it hears no more from us."""

import functools
import math
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from csms.fleet.commands import ALREADY, Period, Schedule
from csms.power.floors import Floor, allocate_above
from csms.power.policies import POLICIES, Car
from csms.power.prediction import Outlook
from csms.power.schedules import NOTHING, constant, joined, since
from csms.power.wiring import Line

# Each connector has a turn in this time, if there are no more groups than hours. A profile holds only so many periods.
_CYCLE_HOURS = 6


class Connector(NamedTuple):
    key: int
    lines: tuple[Line, ...]
    min_amps: int
    max_amps: int
    floor_amps: float
    takes_turns: bool


def offline_shares(connectors: list[Connector], limits: Mapping[Line, float], start: datetime) -> dict[int, Schedule]:
    """They hold from `start`. Turns go by the clock, so that a charger that missed a renewal still fits in."""
    return _offline_shares(tuple(connectors), tuple(limits.items()), start)


@functools.lru_cache(maxsize=1024)
def _offline_shares(
    connectors: tuple[Connector, ...], limits: tuple[tuple[Line, float], ...], start: datetime
) -> dict[int, Schedule]:
    def share(among: list[Connector], floors: dict[int, Floor]) -> dict[int, float]:
        cars = [
            Car(c.key, c.lines, c.min_amps, c.max_amps, 1, Outlook(start), never_pause=not c.takes_turns) for c in among
        ]
        return allocate_above(floors, cars, dict(limits), POLICIES["equal"], math.inf)[0]

    first = share([*connectors], {c.key: Floor(c.lines, c.floor_amps) for c in connectors if c.floor_amps})
    always = {c.key: Floor(c.lines, first[c.key]) for c in connectors if c.floor_amps or not c.takes_turns}
    groups = [{key: amps for key, amps in first.items() if amps and key not in always}]
    waiting = [c for c in connectors if c.key not in always and not first[c.key]]
    while group := {key: amps for key, amps in share(waiting, always).items() if amps}:
        groups.append(group)
        waiting = [c for c in waiting if c.key not in group]
    turns = {key: _turns(amps, n, len(groups), start) for n, group in enumerate(groups) for key, amps in group.items()}
    return {c.key: NOTHING for c in waiting} | {key: constant(floor.amps) for key, floor in always.items()} | turns


def _turns(amps: float, place: int, groups: int, start: datetime) -> Schedule:
    """They go on to the end of the next day. After that the first group keeps the current."""
    seconds = math.ceil(_CYCLE_HOURS / groups) * 3600
    end = start.replace(hour=0, minute=0, second=0, microsecond=0) + timedelta(days=2)
    numbers = range(int(start.timestamp() // seconds), math.ceil(end.timestamp() / seconds))
    periods = [Period(datetime.fromtimestamp(n * seconds, UTC), amps if n % groups == place else 0) for n in numbers]
    return since(joined([Period(ALREADY, 0), *periods, Period(end, 0 if place else amps)]), start)
