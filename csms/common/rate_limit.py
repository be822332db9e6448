"""Rate limits."""

from dataclasses import dataclass, field


@dataclass(slots=True)
class TokenBucket:
    """A token bucket that starts full."""

    per_second: float
    burst: float
    _spent: float = field(default=0.0, init=False)
    _tick: float = field(default=0.0, init=False)

    def spend(self, tick: float) -> bool:
        """Say whether one more may be spent at once."""
        self._spent, self._tick = self._still_spent(tick) + 1, tick
        return self._spent + 1 <= self.burst

    def refund(self) -> None:
        self._spent = max(0.0, self._spent - 1)

    def is_full(self, tick: float) -> bool:
        return not self._still_spent(tick)

    def seconds_until_free(self, tick: float) -> float:
        """How long until one more may be spent; 0 if it may now."""
        return max(0.0, (self._still_spent(tick) + 1 - self.burst) / self.per_second)

    def _still_spent(self, tick: float) -> float:
        spent = self._spent - (tick - self._tick) * self.per_second
        return spent if spent > 0 else 0.0


def back_off_seconds(failures: int, *, most: float) -> float:
    """1 s after the first failure, then doubling."""
    return min(2.0 ** min(failures - 1, 30), most)
