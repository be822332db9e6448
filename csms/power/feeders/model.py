"""What a rate is worked out from, and what a charger does with it."""

import math
import random
from collections.abc import Mapping
from dataclasses import dataclass

from csms.common.errors import Invalid

MAX_CAPACITY = 10_000
MIN_OVERLOAD, MAX_OVERLOAD = 1e-100, 0.5
MIN_MU_TAU, MAX_MU_TAU = 1e-9, 100.0


@dataclass(frozen=True)
class FeederModel:
    capacity: int
    overload: float
    mu_tau: float

    def __post_init__(self) -> None:
        if not 1 <= self.capacity <= MAX_CAPACITY:
            raise Invalid(f"the capacity must be from 1 to {MAX_CAPACITY:,} cars", field="capacity")
        if not MIN_OVERLOAD <= self.overload <= MAX_OVERLOAD:
            raise Invalid(f"the overload must be a probability from {MIN_OVERLOAD} to {MAX_OVERLOAD}", field="overload")
        if not MIN_MU_TAU <= self.mu_tau <= MAX_MU_TAU:
            raise Invalid(f"mu-tau must be from {MIN_MU_TAU} to {MAX_MU_TAU:g}", field="mu_tau")


def start_probability(starts_per_interval: float, waiting: int) -> float:
    """The chance that one of the waiting chargers starts within an interval; 0 if none waits.

    Each starts at the feeder's rate over their number, and at most once. So together they never start more cars than
    the Poisson stream that the rate was worked out for, provided that none joins in before the next count.
    """
    return -math.expm1(-starts_per_interval / waiting) if waiting > 0 else 0.0


def draw(chance: random.Random, rate_per_second: float, interval_seconds: float) -> float | None:
    """One waiting car's start, if it falls within the interval."""
    seconds = chance.expovariate(rate_per_second) if rate_per_second > 0 else interval_seconds
    return seconds if seconds < interval_seconds else None


def admitted(starts: Mapping[int, float], capacity: int, charging: int) -> dict[int, float]:
    """The earliest of them, as far as they fit. So neither bad luck nor a charger that cheats overloads the feeder."""
    return dict(sorted(starts.items(), key=lambda start: start[1])[: max(0, capacity - 1 - charging)])
