"""Water filling: handing out current amp by amp, always to the lowest cost, until the circuits are full.

Picture each car as a vessel whose floor is at its bid's `cost`, and whose water rises by `cost_per_amp` with each amp.
Water runs into the lowest vessel first, so all that get some end at about one level. A car drops out when it has its
`max_amps`, or when a phase on its path is full. Cars on other paths go on.

A car cannot run on less than its `min_amps`. So it first asks for those in one piece, at its `start_cost`, and stays
paused if they do not fit by then.

For example, A bids a cost of 0 and B a cost of 4, both at 1 per amp, and they share 20 A. Each starts with 6 A,
which puts A at 6 and B at 10. A gets the next 4 A, and then they alternate. A ends with 12 A and B with 8 A.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from heapq import heapify, heappop, heapreplace

from csms.power.model.circuits import AvailableCurrent, CircuitPhase
from csms.power.policies.equal_shares import equal_shares
from csms.power.policies.types import FIRST, Bids, Car, Path

_MANY_CARS = 100  # above this, numpy's shortcut is quicker


class WaterFilling:
    """One allocation in the making. Call `start` and `fill` in order of priority, and then `finish`.

    Only the tight phases count, which are those that are too small for all their cars. A car on none of them has all
    that it can use from the outset. `groups` has the other cars, which need bids.
    """

    def __init__(self, cars: Sequence[Car], available: AvailableCurrent) -> None:
        self._available = available
        self._by_path: defaultdict[Path, list[Car]] = defaultdict(list)
        self._shares: dict[int, int] = {}
        for car in cars:
            self._shares[car.key] = 0
            if car.max_amps >= car.min_amps:
                self._by_path[car.lines].append(car)
        wanted: dict[CircuitPhase, int] = {}
        for path, users in self._by_path.items():
            amps = sum([car.max_amps for car in users])
            for phase in path:
                wanted[phase] = wanted.get(phase, 0) + amps
        tight = {phase: available.left[phase] for phase in wanted if wanted[phase] > available.left[phase]}
        places = {phase: place for place, phase in enumerate(tight)}
        self._left = [*map(math.floor, tight.values())]
        self._phases: dict[int, list[int]] = {}  # each car's tight phases, as places in `_left`
        self.groups = equal_shares(self._by_path, tight)
        for path, users in self._by_path.items():
            if phases := [places[phase] for phase in path if phase in places]:
                for car in users:
                    self._phases[car.key] = phases
            else:
                for car in users:
                    self._shares[car.key] = car.max_amps

    def start(self, car: Car) -> bool:
        """Give a car its least current, unless it has it. Return False if that does not fit."""
        if not self._shares[car.key]:
            phases, left, amps = self._phases[car.key], self._left, car.min_amps
            for phase in phases:
                if left[phase] < amps:
                    return False
            for phase in phases:
                left[phase] -= amps
            self._shares[car.key] = amps
        return True

    def short_phases(self, car: Car) -> set[int]:
        """Return the phases on which the car's least current does not fit."""
        return {phase for phase in self._phases[car.key] if self._left[phase] < car.min_amps}

    def uses(self, car: Car, phases: set[int]) -> bool:
        """Return whether the car draws through any of these phases."""
        return not phases.isdisjoint(self._phases[car.key])

    def fill(self, bids: Bids) -> None:
        """Grant every request that fits, the lowest cost first. Between equal costs, the order of the bids decides.

        Each car has one request in a heap: its cost, its place in `bids`, and the amps that it has. It asks for one
        amp more, or for its least current if the amps are None.
        """
        bids = [pair for pair in bids if pair[1].start_cost > FIRST or self.start(pair[0])]
        if len(bids) > _MANY_CARS:
            self._fill_in_bulk(bids)
        left, shares = self._left, self._shares
        heap: list[tuple[float, int, int | None]] = [(bid.start_cost, n, None) for n, (_, bid) in enumerate(bids)]
        heapify(heap)
        while heap:
            _, place, amps = heap[0]
            car, bid = bids[place]
            if amps is None:
                if not (shares[car.key] or self.start(car)):
                    heappop(heap)
                    continue
                amps = shares[car.key]
            else:
                phases = self._phases[car.key]
                for phase in phases:
                    if left[phase] < 1:
                        if not any(left):
                            return
                        amps = car.max_amps  # so that it drops out below
                        break
                else:
                    for phase in phases:
                        left[phase] -= 1
                    shares[car.key] = amps = amps + 1
            if amps == car.max_amps:
                heappop(heap)
            elif amps < bid.owed_amps:
                heap[0] = bid.start_cost, place, amps
            else:
                # An amp that the car has now counts half an amp less, or it would hop between cars with close bids.
                cost = bid.cost + bid.cost_per_amp * (amps - 0.5 if amps < car.amps else amps)
                heapreplace(heap, (cost, place, amps))

    def _fill_in_bulk(self, bids: Bids) -> None:
        from csms.power.policies.water_filling_bulk import bulk_fill  # the registry is read without numpy

        shares, keys = self._shares, [car.key for car, _ in bids]
        amps, self._left = bulk_fill(bids, [shares[k] for k in keys], [self._phases[k] for k in keys], self._left)
        shares.update(zip(keys, amps, strict=True))

    def finish(self) -> dict[int, int]:
        """Take the shares from the available current, and return them by each car's key."""
        for path, users in self._by_path.items():
            self._available.take(path, sum([self._shares[car.key] for car in users]))
        return self._shares
