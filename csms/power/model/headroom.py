"""The current that is free on each line, at every instant from now on. The fuse rule is checked against it."""

import itertools
from collections import Counter
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Self

from csms.fleet.commands import ALREADY, Schedule, SchedulePeriod
from csms.power.model.circuits import CircuitPhase
from csms.power.model.schedule import constant, lowest, merge_periods, trough


class Headroom:
    def __init__(self, capacity: Mapping[CircuitPhase, Schedule]) -> None:
        # Kept as the change at each instant, so that adding a load costs the same however many others there are.
        self._changes: dict[CircuitPhase, dict[datetime, float]] = {line: {ALREADY: 0} for line in capacity}
        for line, schedule in capacity.items():
            self.give([line], schedule)

    def take(self, lines: Iterable[CircuitPhase], load: Schedule) -> None:
        self.give(lines, load, -1)

    def take_all(self, loads: Iterable[tuple[tuple[CircuitPhase, ...], Schedule]]) -> None:
        """Most EVSEs hold the same as many others."""
        for (lines, load), count in Counter(loads).items():
            self.give(lines, load, -count)

    def give(self, lines: Iterable[CircuitPhase], load: Schedule, times: int = 1) -> None:
        before = 0.0
        for start, amps in load:
            if change := times * (amps - before):
                for line in lines:
                    changes = self._changes[line]
                    changes[start] = changes.get(start, 0) + change
            before = amps

    def free(self, lines: Iterable[CircuitPhase]) -> Schedule:
        """What a load on all these lines could add. It is negative where one is overloaded."""
        return lowest(*(_added_up(self._changes[line]) for line in lines))

    def min_free(self, start: datetime = ALREADY, end: datetime | None = None) -> dict[CircuitPhase, float]:
        """What is free on each line throughout a time."""
        return {line: _least(changes, start, end) for line, changes in self._changes.items()}

    def copy(self) -> Self:
        twin = type(self)({})
        twin._changes = {line: dict(changes) for line, changes in self._changes.items()}
        return twin


def _added_up(changes: dict[datetime, float]) -> Schedule:
    if len(changes) == 1:
        return constant(_exact(changes[ALREADY]))
    starts, steps = zip(*sorted(changes.items()), strict=True)
    return merge_periods(map(SchedulePeriod, starts, map(_exact, itertools.accumulate(steps))))


def _least(changes: dict[datetime, float], start: datetime, end: datetime | None) -> float:
    return trough(_added_up(changes), start, end)


def _exact(amps: float) -> float:
    return round(amps, 6)  # tenths do not add up exactly
