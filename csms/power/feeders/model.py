"""A feeder's parameters, and the random starts that follow from a rate. No I/O."""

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
    """A feeder's N, P and μτ. `mu_tau` is the interval divided by the mean charging time."""

    capacity: int
    overload: float
    mu_tau: float

    def __post_init__(self) -> None:
        if not 1 <= self.capacity <= MAX_CAPACITY:
            raise Invalid("feeder-capacity-range", max=MAX_CAPACITY, field="capacity")
        if not MIN_OVERLOAD <= self.overload <= MAX_OVERLOAD:
            raise Invalid("feeder-overload-range", min=MIN_OVERLOAD, max=MAX_OVERLOAD, field="overload")
        if not MIN_MU_TAU <= self.mu_tau <= MAX_MU_TAU:
            raise Invalid("feeder-mu-tau-range", min=MIN_MU_TAU, max=MAX_MU_TAU, field="mu_tau")


def start_probability(starts_per_interval: float, waiting: int) -> float:
    """Return the chance that a given waiting car starts within an interval, or 0 if none waits.

    Each starts at the feeder's rate over their number, and at most once. So together they never start more cars than
    the Poisson stream that the rate was worked out for, provided that none joins in before the next count.
    """
    return -math.expm1(-starts_per_interval / waiting) if waiting > 0 else 0.0


def draw_start(source: random.Random, rate_per_second: float, interval_seconds: float) -> float | None:
    """Draw the seconds until one waiting car starts. Return None if that is after the interval."""
    seconds = source.expovariate(rate_per_second) if rate_per_second > 0 else interval_seconds
    return seconds if seconds < interval_seconds else None


def starts_that_fit(starts: Mapping[int, float], capacity: int, charging: int) -> dict[int, float]:
    """Return the earliest starts that fit, so that neither bad luck nor a cheating charger overloads the feeder."""
    return dict(sorted(starts.items(), key=lambda start: start[1])[: max(0, capacity - 1 - charging)])
