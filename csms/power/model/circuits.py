"""A tree of circuits, seen as the conductors that current has to pass."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from csms.common.weekly import Window

PHASES = (1, 2, 3)


class MeterConfig(NamedTuple):
    worst_amps: float  # the building's load while there is no reading
    margin_amps: float = 0
    stale_seconds: float = 30
    includes_cars: bool = True  # it is meant to; whether it does is checked
    number: int = 0  # a new one each time that it is set


class CircuitConfig(NamedTuple):
    id: int  # negative for the cap that the EVSEs of one charger share
    parent_id: int | None
    limit_amps: tuple[float, ...]  # L1, L2, L3
    name: str = "the supply"
    weekly: tuple[tuple[Window, float], ...] = ()  # lower limits at some times
    reserve_amps: float = 0  # for the building, where it has no meter
    meter: MeterConfig | None = None

    def lowest_limit(self, phase: int) -> float:
        """At any time of the week."""
        return min([self.limit_amps[phase - 1], *(amps for _, amps in self.weekly)])


# One phase of one circuit: the circuit's key, and 1, 2 or 3.
CircuitPhase = tuple[int, int]


class CircuitTree:
    def __init__(self, circuits: Iterable[CircuitConfig]) -> None:
        self._circuits = {circuit.id: circuit for circuit in circuits}
        self.limits = {
            (circuit.id, phase): amps
            for circuit in self._circuits.values()
            for phase, amps in enumerate(circuit.limit_amps, start=1)
        }
        self._lines: dict[tuple[CircuitPhase, ...], tuple[CircuitPhase, ...]] = {}  # so that EVSEs share them

    def lines(self, circuit_id: int, phases: Iterable[int]) -> tuple[CircuitPhase, ...]:
        """All that a load on these phases of a circuit draws through, up to the site's supply."""
        path = [circuit_id]
        while (parent_id := self._circuits[path[-1]].parent_id) is not None:
            path.append(parent_id)
        lines = tuple((circuit, phase) for phase in phases for circuit in path)
        return self._lines.setdefault(lines, lines)


class AvailableCurrent:
    """The current that is left on each line. It is negative where a line is overloaded."""

    def __init__(self, limits: Mapping[CircuitPhase, float]) -> None:
        self.left = dict(limits)

    def free(self, lines: Iterable[CircuitPhase]) -> int:
        """The whole amps that a load on these lines could add."""
        return math.floor(min(map(self.left.__getitem__, lines)))

    def take(self, lines: Iterable[CircuitPhase], amps: float) -> None:
        for line in lines:
            self.left[line] -= amps
