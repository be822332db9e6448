"""How many cars share each circuit, and what equal shares would give them."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from csms.power.model.circuits import CircuitPhase
from csms.power.policies.types import Car, Path


class EqualShares(NamedTuple):
    """The cars that draw through the same path, and what equal shares of its most crowded phase would give each."""

    cars: Sequence[Car]
    amps_each: float  # if all had the same; never 0
    turns_to_wait: int  # if all took equal turns at their least current


def equal_shares(by_path: Mapping[Path, Sequence[Car]], limits: Mapping[CircuitPhase, float]) -> list[EqualShares]:
    """Return the figures for each path that passes through one of the phases in `limits`."""
    min_amps: dict[CircuitPhase, list[int]] = {phase: [] for phase in limits}
    kept = dict.fromkeys(limits, 0)  # by cars that are never paused
    limited = [(cars, phases) for path, cars in by_path.items() if (phases := [*filter(limits.__contains__, path)])]
    for cars, phases in limited:
        amps, kept_amps = [car.min_amps for car in cars], sum([car.min_amps for car in cars if car.never_pause])
        for phase in phases:
            min_amps[phase] += amps
            kept[phase] += kept_amps
    each = {phase: max(limit, 1) / len(min_amps[phase]) for phase, limit in limits.items()}
    turns = {phase: _turns_to_wait(min_amps[phase], kept[phase], limit) for phase, limit in limits.items()}
    return [EqualShares(cars, min([each[p] for p in path]), max([turns[p] for p in path])) for cars, path in limited]


def _turns_to_wait(min_amps: list[int], kept_amps: int, limit_amps: float) -> int:
    """Return how many turns a car waits for its own.

    It errs upwards where the least currents differ, since a turn may then leave a gap that fits no car.
    """
    if (total := sum(min_amps)) <= limit_amps:
        return 0
    sizes = {*min_amps}
    unit = math.gcd(*sizes)
    served = max((limit_amps - kept_amps) // unit * unit - max(sizes) + unit, min(sizes))
    return max(math.ceil((total - kept_amps) / served) - 1, 0)
