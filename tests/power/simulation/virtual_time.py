import asyncio
import selectors
from datetime import UTC, datetime, timedelta

from csms.common.clock import Clock

# Shortly before the hour, at which offline shares are renewed and take turns.
START = datetime(2026, 3, 2, 5, 57, tzinfo=UTC)


class _Skipping(selectors.SelectSelector):
    seconds = 0.0

    def select(self, timeout=None):
        self.seconds += timeout
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    """It skips ahead where another would wait."""

    def __init__(self):
        self._skipping = _Skipping()
        super().__init__(self._skipping)

    def time(self):
        return self._skipping.seconds


class VirtualClock(Clock):
    def __init__(self):
        self.loop = asyncio.get_running_loop()

    def monotonic(self):
        return self.loop.time()

    def now(self):
        return START + timedelta(seconds=self.loop.time())
