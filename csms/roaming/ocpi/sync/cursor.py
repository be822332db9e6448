"""What a peer has not been pushed yet. There is no I/O here.

It holds positions and no objects. An object that changes leaves its position, so no old state is ever sent.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Self

_MAX_RANGES = 20
_MAX_FAILED = 1000  # a peer that refuses more than this gets the rest by pulling


@dataclass
class Backlog:
    """The positions that are still to be pushed, as ranges `(after, up to]` in rising order.

    It is worked off from both ends: the newest so that a fresh change never waits, and the oldest so that none starves.
    """

    seen: int = 0
    ranges: list[list[int]] = field(default_factory=list)

    def extend_to(self, position: int) -> None:
        """Add all that has been published up to a position."""
        if position <= self.seen:
            return
        after = self.ranges.pop()[0] if self.ranges and self.ranges[-1][1] == self.seen else self.seen
        self.ranges.append([after, position])
        self.seen = position
        while len(self.ranges) > _MAX_RANGES:  # what lies between the two is pushed once more, which does no harm
            self.ranges[1:3] = [[self.ranges[1][0], max(self.ranges[1][1], self.ranges[2][1])]]

    def add(self, positions: Sequence[int]) -> None:
        """Put positions back."""
        self.ranges = sorted([*self.ranges, *([position - 1, position] for position in positions)])

    def end(self, *, newest: bool) -> list[int]:
        """Return the range at one end."""
        return self.ranges[-1 if newest else 0]

    def take(self, found: Sequence[int], asked: int, *, newest: bool) -> None:
        """Remove what a search from one end has found. If that is less than it asked for, the range is done."""
        index = -1 if newest else 0
        after, last = self.ranges[index]
        if len(found) >= asked:
            self.ranges[index] = [after, min(found) - 1] if newest else [max(found), last]
        else:
            del self.ranges[index]


@dataclass
class Cursor:
    """How far a peer has been pushed a module."""

    binding: Backlog = field(default_factory=Backlog)
    others: Backlog = field(default_factory=Backlog)
    failed: list[int] = field(default_factory=list)  # positions that are tried again later, so that they block no other

    @classmethod
    def of(cls, stored: dict[str, Any] | None) -> Self:
        """Return the cursor that `as_json` gave, or one for which everything is still to be pushed."""
        if stored is None:
            return cls()
        binding, others = (Backlog(stored[name]["seen"], [*stored[name]["ranges"]]) for name in ("binding", "others"))
        return cls(binding, others, [*stored["failed"]])

    def as_json(self) -> dict[str, Any]:
        """Return it as it is stored."""
        return asdict(self)

    @property
    def has_failed_often(self) -> bool:
        """Whether so many have failed that the link is at fault, and what fails must stay in the backlog."""
        return len(self.failed) > _MAX_FAILED // 10

    def take_failed(self, count: int) -> list[int]:
        """Remove and return the positions that failed longest ago."""
        taken, self.failed = self.failed[:count], self.failed[count:]
        return taken

    def note_failed(self, positions: Sequence[int]) -> None:
        """Keep positions for another try."""
        self.failed = list(dict.fromkeys([*self.failed, *positions]))[-_MAX_FAILED:]
