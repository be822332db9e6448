"""Rate limits, and the waits between retries."""

from dataclasses import dataclass, field


@dataclass(slots=True)
class TokenBucket:
    """A token bucket that starts full. Each `now` is the time from `Clock.monotonic`."""

    per_second: float
    burst: float
    _spent: float = field(default=0.0, init=False)
    _tick: float = field(default=0.0, init=False)

    def spend(self, now: float) -> bool:
        """Take a token, and return whether another may be taken at once."""
        self._spent, self._tick = self._still_spent(now) + 1, now
        return self._spent + 1 <= self.burst

    def refund(self) -> None:
        """Give a token back."""
        self._spent = max(0.0, self._spent - 1)

    def is_full(self, now: float) -> bool:
        """Return whether every token that was taken has come back."""
        return not self._still_spent(now)

    def seconds_until_free(self, now: float) -> float:
        """Return how long it is until a token may be taken, or 0 if one may now."""
        return max(0.0, (self._still_spent(now) + 1 - self.burst) / self.per_second)

    def _still_spent(self, now: float) -> float:
        spent = self._spent - (now - self._tick) * self.per_second
        return spent if spent > 0 else 0.0


def back_off_seconds(failures: int, *, max_seconds: float) -> float:
    """Return the wait before a retry: 1 s after the first failure, and then doubling up to a maximum."""
    return min(2.0 ** min(failures - 1, 30), max_seconds)
