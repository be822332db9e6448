"""Handing out current amp by amp, on a tree of circuits."""

import bisect
import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csms.power.policies.car import Car
from csms.power.wiring import Line, Room

FIRST = -math.inf
_MANY_REQUESTS = 1000

Places = NDArray[np.int_]


class Claim(NamedTuple):
    """What a policy makes of one car: it stands at `standing + gain × amps`, and the lowest is served first."""

    standing: float = 0
    gain: float = 1
    turn: float = 0  # orders the least currents of cars that have the same `start`
    start: float = FIRST  # where it stands while it asks for its least current
    owed_amps: int = 0  # it stands at `start` until it has these


class Pouring:
    """Only the lines that are too small for all their cars count. A car on none of them has all it can use."""

    def __init__(self, cars: Sequence[Car], room: Room) -> None:
        self._room = room
        self._by_path: defaultdict[tuple[Line, ...], list[Car]] = defaultdict(list)
        for car in cars:
            if car.max_amps >= car.min_amps:
                self._by_path[car.lines].append(car)
        wanted: defaultdict[Line, int] = defaultdict(int)
        for path, users in self._by_path.items():
            amps = sum([car.max_amps for car in users])
            for line in path:
                wanted[line] += amps
        tight = {line: n for n, line in enumerate(line for line in wanted if wanted[line] > room.left[line])}
        self._left = [math.floor(room.left[line]) for line in tight]
        self._tight: dict[int, list[int]] = {}
        self._shares = {car.key: 0 for car in cars}
        self.rivals: list[Car] = []
        for path, users in self._by_path.items():
            if lines := [tight[line] for line in path if line in tight]:
                self._tight.update({car.key: lines for car in users})
                self.rivals += users
            else:
                self._shares.update({car.key: car.max_amps for car in users})

    def start(self, car: Car) -> bool:
        """Give a car its least current, unless it has it. False if that does not fit."""
        if not self._shares[car.key]:
            lines, left = self._tight[car.key], self._left
            for line in lines:
                if left[line] < car.min_amps:
                    return False
            for line in lines:
                left[line] -= car.min_amps
            self._shares[car.key] = car.min_amps
        return True

    def pour(self, cars: Sequence[Car], claims: Sequence[Claim]) -> None:
        """Grant every request that fits, in order of standing. Between equals, the order of the cars decides."""
        left, shares, tight = self._left, self._shares, [self._tight[car.key] for car in cars]
        requests = _requests(cars, claims)
        granted = self._grant_in_bulk(cars, requests) if len(requests) > _MANY_REQUESTS else 0
        started, closed = set(requests[:granted].tolist()), set[int]()
        for n in itertools.filterfalse(closed.__contains__, requests[granted:].tolist()):
            if n not in started:
                (started if self.start(cars[n]) else closed).add(n)
                continue
            for line in tight[n]:
                if left[line] < 1:
                    closed.add(n)
                    break
            else:
                for line in tight[n]:
                    left[line] -= 1
                shares[cars[n].key] += 1

    def _grant_in_bulk(self, cars: Sequence[Car], requests: Places) -> int:
        """A short cut: grant at once all requests up to the first that does not fit, and say how many those were."""
        least, held = np.array([(car.min_amps, self._shares[car.key]) for car in cars]).T
        lines = [self._tight[car.key] for car in cars]
        user, line = np.arange(len(cars)).repeat([*map(len, lines)]), np.fromiter(itertools.chain(*lines), int)
        left = np.array(self._left)

        def added(count: int) -> Places:
            asked = np.bincount(requests[:count], minlength=len(cars))
            return np.where(asked, least + asked - 1 - held, 0)

        def load(count: int) -> Places:
            return np.bincount(line, added(count)[user], minlength=len(left)).astype(int)

        room = np.maximum(left, 0)
        granted = bisect.bisect(range(len(requests) + 1), False, key=lambda count: (load(count) > room).any()) - 1
        self._left[:] = (left - load(granted)).tolist()
        self._shares.update(zip([car.key for car in cars], (held + added(granted)).tolist(), strict=True))
        return granted

    def finish(self) -> dict[int, int]:
        """Take the shares from the room."""
        for path, users in self._by_path.items():
            self._room.take(path, sum([self._shares[car.key] for car in users]))
        return self._shares


def _requests(cars: Sequence[Car], claims: Sequence[Claim]) -> Places:
    """A car's place in `cars`, once for its least current and once for each further amp, lowest standing first."""
    rows = [(*claim, car.min_amps, car.max_amps, car.amps) for car, claim in zip(cars, claims, strict=True)]
    standing, gain, _, start, owed, least, most, present = np.array(rows, dtype=float).T
    further = (most - least).astype(int)
    who = np.arange(len(cars)).repeat(further)
    had = np.arange(len(who)) + (least + further - further.cumsum())[who]
    # An amp stays with its car until another's claim is clearly better, or it would hop about.
    stands = standing[who] + gain[who] * (had - 0.5 * (had < present[who]))
    stands = np.maximum(np.where(had < owed[who], FIRST, stands), start[who])
    order = np.concatenate((start, stands)).argsort(kind="stable")
    return np.concatenate((np.arange(len(cars)), who))[order]
