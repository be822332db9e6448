"""Background work that neither dies silently nor outlives its owner."""

import asyncio
import contextlib
import re
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from typing import Any, TypeVar

from csms.common import logs
from csms.common.clock import Clock

T = TypeVar("T")
Work = Callable[[], Awaitable[float | None]]

_RETRY_SECONDS, _MAX_REST_SECONDS = 2, 0.1


class Tasks:
    """A group of running tasks that end together."""

    def __init__(self) -> None:
        self._running: dict[asyncio.Task[Any], None] = {}  # not a set, so that a seeded run can be repeated

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Start a task, and keep it until it ends."""
        task = asyncio.create_task(work)
        self._running[task] = None
        task.add_done_callback(self._running.pop)
        return task

    def spawn_logged(self, name: str, work: Coroutine[Any, Any, object]) -> None:
        """Start a task that nobody awaits, and log it if it fails."""

        def report(task: asyncio.Task[object]) -> None:
            if not task.cancelled() and isinstance(error := task.exception(), Exception):
                logs.exception("background work failed", error, work=name)

        self.spawn(work).add_done_callback(report)

    async def finish(self, seconds: float) -> None:
        """Give running work some time to end by itself."""
        if self._running:
            await asyncio.wait(self._running, timeout=seconds)

    async def close(self) -> None:
        """Cancel all tasks, and wait until they have ended."""
        while self._running:
            for task in self._running:
                task.cancel()
            await asyncio.wait(self._running, timeout=1)


class PeriodicTask:
    """Runs `work` at the start, whenever it is woken, and at least every so often.

    Wakes that come during a run cause one more run. `work` may return the seconds after which it is due again.
    """

    def __init__(self, name: str, work: Work, clock: Clock, *, every_seconds: float) -> None:
        self._name, self._work, self._clock, self._every_seconds = name, work, clock, every_seconds
        self._woken, self._is_waiting = asyncio.Event(), False

    @property
    def is_idle(self) -> bool:
        """Whether it waits, with no run due."""
        return self._is_waiting and not self._woken.is_set()

    async def pause(self, seconds: float) -> None:
        """Wait at the end of a run, so that the next one serves a whole burst of wakes. It counts as idle meanwhile."""
        self._is_waiting = True
        await asyncio.sleep(seconds)
        self._is_waiting = False

    def wake(self, _message: object = None) -> None:
        """Ask for a run soon. It takes a message, so that it can be a listener on the bus."""
        self._woken.set()

    def clear_wake(self) -> None:
        """Forget the wakes so far. Work calls it when it has waited, and will now see the cause of them all."""
        self._woken.clear()

    async def run(self, after: asyncio.Event | None = None) -> None:
        """Run for ever, beginning when the event `after` is set. Work that fails is logged and retried."""
        if after:
            await after.wait()
        logged: set[tuple[object, ...]] = set()  # the errors since it last succeeded
        while True:
            self._woken.clear()
            next_run = self._clock.monotonic() + self._every_seconds
            try:
                due = await self._work()
            except Exception as error:
                if (signature := _error_signature(error)) not in logged:
                    logs.exception("background work failed, and is retried until it succeeds", work=self._name)
                logged.add(signature)
                await self._clock.sleep(_RETRY_SECONDS)
                continue
            if logged:
                logs.info("background work succeeds again", work=self._name)
            logged.clear()
            left = max(0.0, next_run - self._clock.monotonic())
            self._is_waiting = True
            await self._clock.wait(self._woken, left if due is None else min(due, left))
            self._is_waiting = False


def _error_signature(error: Exception) -> tuple[object, ...]:
    """Return what tells one error from another. Numbers are left out, or a time or an id would fill the log."""
    return type(error), re.sub(r"\w*\d\w*", "", str(error))[:200]


class WorkLimiter:
    """Limits how much work runs at once, so that time is left for answering chargers."""

    def __init__(self, clock: Clock, *, at_a_time: int, rest_per_second: float) -> None:
        self._clock, self._slots, self._rest_per_second = clock, asyncio.Semaphore(at_a_time), rest_per_second

    @contextlib.asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """Wait for a free slot and hold it. Afterwards the slot rests, in proportion to how long the work took."""
        await self._slots.acquire()
        began = self._clock.monotonic()
        try:
            yield
        finally:
            rest = min(self._rest_per_second * (self._clock.monotonic() - began), _MAX_REST_SECONDS)
            asyncio.get_running_loop().call_later(rest, self._slots.release)
