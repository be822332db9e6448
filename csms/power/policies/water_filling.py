"""Handing out current amp by amp, on a tree of circuits."""

import math
from collections import defaultdict
from collections.abc import Sequence
from heapq import heapify, heappop, heapreplace

from csms.power.model.circuits import AvailableCurrent, CircuitPhase
from csms.power.policies.equal_shares import Path, crowds
from csms.power.policies.types import FIRST, Bid, Car
from csms.power.policies.water_filling_bulk import sure_amps

_MANY_CARS = 100


class WaterFilling:
    """Only the lines that are too small for all their cars count. A car on none of them has all it can use."""

    def __init__(self, cars: Sequence[Car], room: AvailableCurrent) -> None:
        self._room = room
        self._by_path: defaultdict[Path, list[Car]] = defaultdict(list)
        self._shares: dict[int, int] = {}
        for car in cars:
            self._shares[car.key] = 0
            if car.max_amps >= car.min_amps:
                self._by_path[car.lines].append(car)
        wanted: dict[CircuitPhase, int] = {}
        for path, users in self._by_path.items():
            amps = sum([car.max_amps for car in users])
            for line in path:
                wanted[line] = wanted.get(line, 0) + amps
        tight = [line for line in wanted if wanted[line] > room.left[line]]
        places = {line: place for place, line in enumerate(tight)}
        self._left = [math.floor(room.left[line]) for line in tight]
        self._lines: dict[int, list[int]] = {}  # by car, as places in `_left`
        self.crowds = crowds(self._by_path, {line: room.left[line] for line in tight})
        for path, users in self._by_path.items():
            if lines := [places[line] for line in path if line in places]:
                for car in users:
                    self._lines[car.key] = lines
            else:
                for car in users:
                    self._shares[car.key] = car.max_amps

    def start(self, car: Car) -> bool:
        """Give a car its least current, unless it has it. False if that does not fit."""
        if not self._shares[car.key]:
            lines, left, amps = self._lines[car.key], self._left, car.min_amps
            for line in lines:
                if left[line] < amps:
                    return False
            for line in lines:
                left[line] -= amps
            self._shares[car.key] = amps
        return True

    def short_lines(self, car: Car) -> set[int]:
        """Where its least current does not fit."""
        return {line for line in self._lines[car.key] if self._left[line] < car.min_amps}

    def uses(self, car: Car, lines: set[int]) -> bool:
        return not lines.isdisjoint(self._lines[car.key])

    def pour(self, claims: Sequence[tuple[Car, Bid]]) -> None:
        """Grant every request that fits, lowest standing first. Between equals, the order of the claims decides."""
        claims = [pair for pair in claims if pair[1].start > FIRST or self.start(pair[0])]
        if len(claims) > _MANY_CARS:
            self._give_head_start(claims)
        left, shares = self._left, self._shares
        # A request is where the car stands, its place, and the amps that it has. None asks for the least current.
        queue: list[tuple[float, int, int | None]] = [(claim.start, n, None) for n, (_, claim) in enumerate(claims)]
        heapify(queue)
        while queue:
            _, place, amps = queue[0]
            car, claim = claims[place]
            if amps is None:
                if not (shares[car.key] or self.start(car)):
                    heappop(queue)
                    continue
                amps = shares[car.key]
            else:
                lines = self._lines[car.key]
                for line in lines:
                    if left[line] < 1:
                        if not any(left):
                            return
                        amps = car.max_amps
                        break
                else:
                    for line in lines:
                        left[line] -= 1
                    shares[car.key] = amps = amps + 1
            if amps == car.max_amps:
                heappop(queue)
            elif amps < claim.owed_amps:
                queue[0] = claim.start, place, amps
            else:
                # An amp stays with its car until another's claim is clearly better, or it would hop about.
                standing = claim.standing + claim.gain * (amps - 0.5 if amps < car.amps else amps)
                heapreplace(queue, (standing, place, amps))

    def _give_head_start(self, claims: Sequence[tuple[Car, Bid]]) -> None:
        shares, lines = self._shares, [self._lines[car.key] for car, _ in claims]
        sure, self._left = sure_amps(claims, [shares[car.key] for car, _ in claims], lines, self._left)
        shares.update(zip([car.key for car, _ in claims], sure, strict=True))

    def finish(self) -> dict[int, int]:
        """Take the shares from the room."""
        for path, users in self._by_path.items():
            self._room.take(path, sum([self._shares[car.key] for car in users]))
        return self._shares
