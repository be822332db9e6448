"""A Monte Carlo run of a table. It draws each car's start and charging time, and uses none of the table's formulas."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csms.power.feeders.model import start_probability


class SimulationResult(NamedTuple):
    intervals: int  # that began below the capacity
    overloads: int  # those of them that ended at it or above
    utilisation: float


def simulate(
    starts_per_interval: Sequence[float],
    mu_tau: float,
    *,
    intervals: int,
    feeders: int,
    seed: int,
    warm_up: int = 0,
    waiting: int | None = None,
) -> SimulationResult:
    """Run many feeders side by side, from empty. With `waiting`, that many chargers each draw their own start."""
    chance, capacity = np.random.default_rng(seed), len(starts_per_interval)
    rates = np.array([*starts_per_interval, 0.0])
    chances = np.array([start_probability(rate, waiting or 0) for rate in rates])
    # For each car that is charging: its feeder, and the time at which it is full, in intervals.
    feeder, full_at = np.empty(0, np.int64), np.empty(0)
    charging = np.zeros(feeders, np.int64)
    counted = overloads = busy = 0
    for now in range(-warm_up, intervals):
        row = np.minimum(charging, capacity)
        starts = chance.poisson(rates[row]) if waiting is None else chance.binomial(waiting, chances[row])
        new = np.repeat(np.arange(feeders), starts)
        ends = now + chance.random(len(new)) + chance.exponential(1 / mu_tau, len(new))
        going = full_at > now + 1
        feeder = np.concatenate([feeder[going], new[ends > now + 1]])
        full_at = np.concatenate([full_at[going], ends[ends > now + 1]])
        charging = np.bincount(feeder, minlength=feeders)
        if now >= 0:
            counted += int(np.count_nonzero(row < capacity))
            overloads += int(np.count_nonzero((row < capacity) & (charging >= capacity)))
            busy += len(feeder)
    return SimulationResult(counted, overloads, busy / (intervals * feeders * capacity))
