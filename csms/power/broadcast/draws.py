"""Who starts in an interval, and when. Times are seconds from the count."""

import random
from collections.abc import Mapping


def draw(chance: random.Random, rate_per_second: float, interval_seconds: float) -> float | None:
    """One waiting car's start, if it falls within the interval."""
    seconds = chance.expovariate(rate_per_second) if rate_per_second > 0 else interval_seconds
    return seconds if seconds < interval_seconds else None


def admitted(starts: Mapping[int, float], capacity: int, charging: int) -> dict[int, float]:
    """The earliest of them, as far as they fit. So neither bad luck nor a charger that cheats overloads the feeder."""
    return dict(sorted(starts.items(), key=lambda start: start[1])[: max(0, capacity - 1 - charging)])
