"""Waiting longer after each failure."""

from dataclasses import dataclass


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
