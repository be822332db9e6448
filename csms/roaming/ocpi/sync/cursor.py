"""What a peer has not been pushed yet. There is no I/O here.

It holds positions and no objects. An object that changes leaves its position, so no old state is ever sent.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Self

_MAX_RANGES = 20
_MAX_ASIDE = 1000  # a peer that refuses more than this gets the rest by pulling


@dataclass
class PushBacklog:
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

    parties: list[str]  # those that it is pushed to
    binding: PushBacklog = field(default_factory=PushBacklog)
    others: PushBacklog = field(default_factory=PushBacklog)
    # Positions that are set aside and tried again later, so that they block no other.
    failed: list[int] = field(default_factory=list)
    refused: list[int] = field(default_factory=list)

    @classmethod
    def of(cls, stored: dict[str, Any] | None, parties: list[str]) -> Self:
        """Return the cursor that `as_json` gave. If a party is new, everything is still to be pushed."""
        if stored is None or not {*parties} <= {*stored["parties"]}:
            return cls(parties)
        binding, others = (
            PushBacklog(stored[name]["seen"], [*stored[name]["ranges"]]) for name in ("binding", "others")
        )
        return cls(parties, binding, others, [*stored["failed"]], [*stored["refused"]])

    def as_json(self) -> dict[str, Any]:
        """Return it as it is stored."""
        return asdict(self)

    @property
    def has_failed_often(self) -> bool:
        """Whether so many have failed that the link is at fault, and what fails must stay in the backlog."""
        return len(self.failed) > _MAX_ASIDE // 10

    def set_aside(self, position: int, *, is_refused: bool) -> None:
        """Keep a position for another try."""
        positions = self.refused if is_refused else self.failed
        if position not in positions:
            positions.append(position)
            del positions[:-_MAX_ASIDE]


@dataclass
class Backoff:
    """A wait that doubles with each failure in a row."""

    first_seconds: float
    longest_seconds: float
    seconds: float = 0
    due_at: float = 0  # by the monotonic clock

    def fail(self, now: float) -> None:
        """Wait longer than the last time."""
        self.seconds = min(2 * self.seconds or self.first_seconds, self.longest_seconds)
        self.due_at = now + self.seconds

    def reset(self) -> None:
        """End the wait."""
        self.seconds = self.due_at = 0
