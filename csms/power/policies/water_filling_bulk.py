"""A shortcut for large sites: give cars at once the amps that water filling is sure to give them.

A water level is a cost. At a level, a car asks for each of its amps that costs less.

1. For each circuit phase, bisect for the highest level at which all that its cars ask for still fits.
2. Give each car what it asks for at the lowest level along its path. No phase is full below that level, so
   `water_filling` would grant all of this too.

Step 1 rounds the requests up and step 2 rounds them down, so no car gets too much. `water_filling` then hands out
the few amps that are left, and the result is the same as without the shortcut.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

from csms.power.policies.types import Bids

_BISECTIONS = 12

Floats = NDArray[np.float64]


def bulk_fill(bids: Bids, amps: list[int], paths: list[list[int]], left: list[int]) -> tuple[list[int], list[int]]:
    """Return the amps that each car is sure of, and what is then left on each phase.

    For each bid, `amps` has what the car has so far, and `paths` has its phases as places in `left`.
    """
    rows = [(b.cost, b.cost_per_amp, b.start_cost, b.owed_amps, car.min_amps, car.max_amps) for car, b in bids]
    by_car = np.vstack((np.fromiter(itertools.chain(*rows), float).reshape(len(rows), -1).T, amps))
    cost, cost_per_amp, start_cost, _, min_amps, max_amps, _ = by_car
    cost_per_amp[:] = np.maximum(cost_per_amp, 1e-9)  # it is divided by

    # A use is one car on one phase.
    counts = np.array([*map(len, paths)])
    car, phase = np.arange(len(bids)).repeat(counts), np.fromiter(itertools.chain(*paths), int)
    by_use, free = by_car.take(car, axis=1), np.array(left)

    # Costs can be of any size, so the bisection is over their ranks, and interpolates between those.
    costs = [start_cost, *(cost + cost_per_amp * n for n in (min_amps, (min_amps + max_amps) / 2, max_amps))]
    levels = np.unique(np.concatenate(([-np.inf], *costs)))
    ranks = np.arange(len(levels))
    rank, step = np.zeros(len(left)), ranks[-1] / 2
    for _ in range(_BISECTIONS):
        level = np.interp(rank + step, ranks[1:], levels[1:])
        rank += step * (np.bincount(phase, _requested(by_use, level[phase], round_up=True), len(left)) <= free)
        step /= 2
    level = np.where(rank, np.interp(rank, ranks[1:], levels[1:]), -np.inf)
    more = _requested(by_car, np.minimum.reduceat(level[phase], counts.cumsum() - counts), round_up=False)
    return (amps + more).astype(int).tolist(), (free - np.bincount(phase, more[car], len(left))).astype(int).tolist()


def _requested(cars: Floats, level: Floats, *, round_up: bool) -> Floats:
    """Return the amps that each car asks for up to its level, beyond those that it has."""
    cost, cost_per_amp, start_cost, owed_amps, min_amps, max_amps, amps = cars
    asked = np.floor((level - cost) / cost_per_amp + (1.5 if round_up else 0.5))
    asked = np.minimum(np.maximum(asked, np.maximum(min_amps, owed_amps)), max_amps)
    more: Floats = (asked - amps) * (start_cost <= level if round_up else start_cost < level)
    return more
