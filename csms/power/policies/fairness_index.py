"""The fairness indexes of WINSmartEV. Both are 1 where every driver always fares the same."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from statistics import fmean
from typing import NamedTuple


class SessionShare(NamedTuple):
    """What one charging session got, and how long it stayed."""

    stay_hours: float
    charging_hours: float
    amp_hours: float
    driver: Hashable = None  # with None, the session counts as a driver's only one


def alpha(served: Iterable[SessionShare]) -> float | None:
    """Return α (equation 2), the index over τ = charging time / stay. None if there is no stay to judge."""
    return _index(served, lambda got: got.charging_hours / got.stay_hours)


def beta(served: Iterable[SessionShare], limit_amps: float = 32) -> float | None:
    """Return β (equation 5), the index over ρ = charge / (circuit limit × stay). None with no stay, or no limit."""
    return _index(served, lambda got: got.amp_hours / (limit_amps * got.stay_hours)) if limit_amps > 0 else None


def _index(served: Iterable[SessionShare], ratio: Callable[[SessionShare], float]) -> float | None:
    """Return 1 − (the standard deviation between drivers' means + the mean deviation within a driver) / 2."""
    by_driver: defaultdict[Hashable, list[float]] = defaultdict(list)
    for session in served:
        if session.stay_hours > 0:
            by_driver[object() if session.driver is None else session.driver].append(ratio(session))
    if not by_driver:
        return None
    between = _deviation([fmean(ratios) for ratios in by_driver.values()])
    return 1 - (between + fmean(map(_deviation, by_driver.values()))) / 2


def _deviation(values: Sequence[float]) -> float:
    mean = fmean(values)
    return math.sqrt(fmean([(value - mean) ** 2 for value in values]))
