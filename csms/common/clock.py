"""Time, as an object that tests can replace."""

import asyncio
import contextlib
import time
from datetime import UTC, datetime


class Clock:
    """The real time. All code asks a clock, and waits through one, so that tests can move time on."""

    def now(self) -> datetime:
        """Return the time in UTC."""
        return datetime.now(UTC)

    def monotonic(self) -> float:
        """Return monotonic seconds, for measuring waits. They do not jump when the machine's time is set."""
        return time.monotonic()

    async def wait(self, event: asyncio.Event, seconds: float) -> None:
        """Return when the event is set or the time is up."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await event.wait()

    async def sleep(self, seconds: float) -> None:
        """Wait for some seconds."""
        await self.wait(asyncio.Event(), seconds)
