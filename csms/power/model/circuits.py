"""A site's tree of circuits, and the current that is left on them.

Limits are kept for each `CircuitPhase`: one line conductor, L1, L2 or L3, of one circuit. Variables call it a line.
"""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from csms.common.messages import Message
from csms.common.weekly import WeeklyWindow

PHASES = (1, 2, 3)
CircuitPhase = tuple[int, int]  # a circuit's id, and 1, 2 or 3


class MeterConfig(NamedTuple):
    """The settings of the meter that measures a building's load on a circuit."""

    worst_amps: float  # the building's load while there is no reading
    margin_amps: float = 0
    stale_seconds: float = 30
    includes_cars: bool = True  # as the operator says; `MeterCoverage` checks it
    number: int = 0  # changes each time that the meter is set


class CircuitConfig(NamedTuple):
    """One circuit, with the limits of its fuse. The one with no parent is the site's supply."""

    id: int
    parent_id: int | None
    limit_amps: tuple[float, ...]  # L1, L2, L3
    name: str = ""  # the supply has none
    weekly: tuple[tuple[WeeklyWindow, float], ...] = ()  # lower limits at some times
    reserve_amps: float = 0  # for the building, where it has no meter
    meter: MeterConfig | None = None

    @property
    def is_charger_cap(self) -> bool:
        """Whether it is no real circuit, but the cap that the EVSEs of one charger share. See `charger_cap_id`."""
        return self.id < 0

    def lowest_limit(self, phase: int) -> float:
        """Return a phase's lowest limit at any time of the week."""
        return min([self.limit_amps[phase - 1], *(amps for _, amps in self.weekly)])


def circuit_label(name: str | None) -> Message | str:
    """Return what a circuit is called in a message."""
    return name or Message("the-supply")


def charger_cap_id(charger_id: int) -> int:
    """Return the id under which a charger's shared cap stands in the tree. It is negative, so no circuit has it."""
    return -charger_id


class CircuitTree:
    """A site's circuits, with the limit of each line."""

    def __init__(self, circuits: Iterable[CircuitConfig]) -> None:
        self._circuits = {circuit.id: circuit for circuit in circuits}
        self.limits = {(key, p): amps for key, c in self._circuits.items() for p, amps in enumerate(c.limit_amps, 1)}
        self._lines: dict[tuple[CircuitPhase, ...], tuple[CircuitPhase, ...]] = {}  # so that EVSEs share them

    def lines(self, circuit_id: int, phases: Iterable[int]) -> tuple[CircuitPhase, ...]:
        """Return all the lines that a load on these phases of a circuit draws through, up to the supply."""
        path = [circuit_id]
        while (parent_id := self._circuits[path[-1]].parent_id) is not None:
            path.append(parent_id)
        lines = tuple((circuit, phase) for phase in phases for circuit in path)
        return self._lines.setdefault(lines, lines)


class AvailableCurrent:
    """The current that is left on each line at one time. It is negative where a line is overloaded."""

    def __init__(self, limits: Mapping[CircuitPhase, float]) -> None:
        self.left = dict(limits)

    def free(self, lines: Iterable[CircuitPhase]) -> int:
        """Return the whole amps that a load on these lines could add."""
        return math.floor(min(map(self.left.__getitem__, lines)))

    def take(self, lines: Iterable[CircuitPhase], amps: float) -> None:
        """Subtract a load from each of these lines."""
        for line in lines:
            self.left[line] -= amps
