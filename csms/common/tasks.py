"""Background work that neither dies silently nor outlives its owner."""

import asyncio
import contextlib
import re
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from typing import Any, TypeVar

from csms.common import logs
from csms.common.clock import Clock

T = TypeVar("T")

_RETRY_SECONDS, _MAX_REST_SECONDS = 2, 0.1


class Tasks:
    def __init__(self) -> None:
        self._running: set[asyncio.Task[Any]] = set()

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(self._running.discard)
        return task

    def spawn_logged(self, name: str, work: Coroutine[Any, Any, object]) -> None:
        """For work that nobody awaits."""

        def report(task: asyncio.Task[object]) -> None:
            try:
                if not task.cancelled():
                    task.result()
            except Exception:
                logs.exception("background work failed", work=name)

        self.spawn(work).add_done_callback(report)

    async def finish(self, seconds: float) -> None:
        """Give running work some time to end by itself."""
        if self._running:
            await asyncio.wait(self._running, timeout=seconds)

    async def close(self) -> None:
        while self._running:
            for task in self._running:
                task.cancel()
            await asyncio.wait(self._running, timeout=1)


class PeriodicTask:
    """Runs `work` at the start, whenever it is woken, and at least every so often.

    Wakes that come during a run cause one more run. `work` may return the seconds after which it is due again.
    """

    def __init__(
        self, name: str, work: Callable[[], Awaitable[float | None]], clock: Clock, *, every_seconds: float
    ) -> None:
        self._name, self._work, self._clock, self._every_seconds = name, work, clock, every_seconds
        self._woken, self._resting = asyncio.Event(), False

    @property
    def is_idle(self) -> bool:
        return self._resting and not self._woken.is_set()

    def wake(self, _cause: object = None) -> None:
        self._woken.set()

    def unwake(self) -> None:
        """For work that has waited, and only now begins. It will see the cause of every wake so far."""
        self._woken.clear()

    async def run(self, once: asyncio.Event | None = None) -> None:
        if once:
            await once.wait()
        logged: set[tuple[object, ...]] = set()  # the errors since it last succeeded
        while True:
            self._woken.clear()
            next_run = self._clock.tick() + self._every_seconds
            try:
                due = await self._work()
            except Exception as error:
                if (kind := _kind_of(error)) not in logged:
                    logs.exception("background work failed, and is retried until it succeeds", work=self._name)
                logged.add(kind)
                await self._clock.sleep(_RETRY_SECONDS)
                continue
            if logged:
                logs.info("background work succeeds again", work=self._name)
            logged.clear()
            left = max(0.0, next_run - self._clock.tick())
            self._resting = True
            await self._clock.wait(self._woken, left if due is None else min(due, left))
            self._resting = False


def _kind_of(error: Exception) -> tuple[object, ...]:
    """What makes it another error. Numbers in its text do not, or a time or a row's key would fill the log."""
    return type(error), re.sub(r"\w*\d\w*", "", str(error))[:200]


class WorkLimiter:
    """Work that many want to do at once, and that must leave time for answering chargers."""

    def __init__(self, clock: Clock, *, at_a_time: int, rest_per_second: float) -> None:
        self._clock, self._lanes, self._rest = clock, asyncio.Semaphore(at_a_time), rest_per_second

    @contextlib.asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        await self._lanes.acquire()
        began = self._clock.tick()
        try:
            yield
        finally:
            rest = min(self._rest * (self._clock.tick() - began), _MAX_REST_SECONDS)
            asyncio.get_running_loop().call_later(rest, self._lanes.release)
