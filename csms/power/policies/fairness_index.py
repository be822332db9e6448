"""The fairness indexes of WINSmartEV. Both are 1 where every driver always fares the same."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from statistics import fmean
from typing import NamedTuple


class Served(NamedTuple):
    """What one charging session got."""

    stay_hours: float
    charging_hours: float
    amp_hours: float
    driver: Hashable = None  # with none, it counts as a driver's only charging session


def alpha(served: Iterable[Served]) -> float | None:
    """Eq. 2, over τ = charging time / stay. None where there is no stay to judge."""
    return _index(served, lambda one: one.charging_hours / one.stay_hours)


def beta(served: Iterable[Served], limit_amps: float = 32) -> float | None:
    """Eq. 5, over ρ = charge / (the circuit's limit × stay). None where there is no stay to judge, or no current."""
    return _index(served, lambda one: one.amp_hours / (limit_amps * one.stay_hours)) if limit_amps > 0 else None


def _index(served: Iterable[Served], ratio: Callable[[Served], float]) -> float | None:
    """1 − (the spread between drivers' means + the mean spread within a driver) / 2."""
    by_driver: defaultdict[Hashable, list[float]] = defaultdict(list)
    for one in served:
        if one.stay_hours > 0:
            by_driver[object() if one.driver is None else one.driver].append(ratio(one))
    if not by_driver:
        return None
    between = _spread([fmean(ratios) for ratios in by_driver.values()])
    return 1 - (between + fmean(map(_spread, by_driver.values()))) / 2


def _spread(values: Sequence[float]) -> float:
    mean = fmean(values)
    return math.sqrt(fmean([(value - mean) ** 2 for value in values]))
