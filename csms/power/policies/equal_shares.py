"""How many cars share each circuit, and what equal shares would give them."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from csms.power.model.circuits import CircuitPhase
from csms.power.policies.types import Car

Path = tuple[CircuitPhase, ...]


class EqualShares(NamedTuple):
    """The cars that draw through the same lines. The figures are those of their most crowded line."""

    cars: Sequence[Car]
    amps_each: float  # if all had the same; never 0
    turns_to_wait: int  # if all took equal turns at their least current


def crowds(by_path: Mapping[Path, Sequence[Car]], limits: Mapping[CircuitPhase, float]) -> list[EqualShares]:
    """One for each path that has a line among `limits`."""
    leasts: dict[CircuitPhase, list[int]] = {line: [] for line in limits}
    kept = dict.fromkeys(limits, 0)  # by cars that are never paused
    limited = [(cars, lines) for path, cars in by_path.items() if (lines := [*filter(limits.__contains__, path)])]
    for cars, lines in limited:
        amps, kept_amps = [car.min_amps for car in cars], sum([car.min_amps for car in cars if car.never_pause])
        for line in lines:
            leasts[line] += amps
            kept[line] += kept_amps
    each = {line: max(limit, 1) / len(leasts[line]) for line, limit in limits.items()}
    turns = {line: _turns_to_wait(leasts[line], kept[line], limit) for line, limit in limits.items()}
    return [
        EqualShares(cars, min([each[line] for line in lines]), max([turns[line] for line in lines]))
        for cars, lines in limited
    ]


def _turns_to_wait(leasts: list[int], kept_amps: int, limit_amps: float) -> int:
    """It errs upwards where the least currents differ, since a turn may then leave a gap that fits no car."""
    if (total := sum(leasts)) <= limit_amps:
        return 0
    sizes = {*leasts}
    unit = math.gcd(*sizes)
    served = max((limit_amps - kept_amps) // unit * unit - max(sizes) + unit, min(sizes))
    return max(math.ceil((total - kept_amps) / served) - 1, 0)
