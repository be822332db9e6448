import asyncio
import contextlib
import inspect
import time
from datetime import timedelta

from csms.clock import Clock


class JumpingClock(Clock):
    """Real time, which a test can move forward instead of sleeping."""

    calls = None  # the `server_calls` fixture

    def __init__(self):
        self.ahead = 0.0
        self._jumped = asyncio.Event()

    def now(self):
        return super().now() + timedelta(seconds=self.ahead)

    def tick(self):
        return super().tick() + self.ahead

    def timestamp(self):
        return self.now().timestamp()

    def stamp(self, minutes_ago=0):
        return (self.now() - timedelta(minutes=minutes_ago)).isoformat()

    def jump(self, seconds):
        self.ahead += seconds
        jumped, self._jumped = self._jumped, asyncio.Event()
        jumped.set()

    async def wait(self, event, seconds):
        deadline = self.tick() + seconds
        while not event.is_set() and (left := deadline - self.tick()) > 0:
            waits = [asyncio.create_task(each.wait()) for each in (event, self._jumped)]
            try:
                await asyncio.wait(waits, timeout=min(left, 1), return_when=asyncio.FIRST_COMPLETED)
            finally:
                for wait in waits:
                    wait.cancel()

    @contextlib.asynccontextmanager
    async def hurrying(self, times=10):
        """Time runs faster, except between a call and its answer."""

        async def hurry():
            while True:
                await asyncio.sleep(0.03)
                if not self.calls.awaits_an_answer():
                    self.jump(0.03 * times)

        task = asyncio.create_task(hurry())
        try:
            yield
        finally:
            task.cancel()
        await until(lambda: not self.calls.awaits_an_answer())  # so that the test may jump


async def until(probe, expected=..., seconds=20):
    """Wait for a probe, plain or async, to return what is expected, or else anything true."""
    deadline = time.monotonic() + seconds
    while True:
        found = probe()
        if inspect.isawaitable(found):
            found = await found
        if found if expected is ... else found == expected:
            return found
        assert time.monotonic() < deadline, f"expected {expected!r}, and still have {found!r}"
        await asyncio.sleep(0.02)
