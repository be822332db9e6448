"""A pool that notices when the database is stalled or full.

A database that is down refuses at once, but a stalled one lets work pile up without end. So while it is silent,
whatever needs it fails at once too, and that closes chargers' connections with their messages unanswered.
"""

import asyncio
import contextlib
import weakref
from collections.abc import AsyncIterator
from typing import TYPE_CHECKING, Any, TypeAlias

import asyncpg

from csms.common import logs
from csms.common.errors import Unavailable

if TYPE_CHECKING:
    from asyncpg.pool import PoolConnectionProxy

    _Pool: TypeAlias = asyncpg.Pool[asyncpg.Record]
    _Connection: TypeAlias = asyncpg.Connection[asyncpg.Record]
else:
    _Pool, _Connection = asyncpg.Pool, asyncpg.Connection

_LOOK_SECONDS, _STALLED_SECONDS, _READY_SECONDS, _QUEUE_SECONDS = 1, 8, 2, 30
_STALLED, _FULL = "the database does not answer", "the database is out of disk space"

_WRITE = "insert into probes (at) values (now()) on conflict (only_row) do update set at = now()"
# A small write may still fit a page that is already there.
_TAKE_ROOM = """begin; create unlogged table room_probe as select repeat('x', 1000) from generate_series(1, 2000);
                rollback"""


class WatchedPool(_Pool):
    def __init__(self, url: str, *, connecting: dict[str, Any], **options: Any) -> None:
        defaults: dict[str, Any] = {
            "loop": None,
            "connection_class": asyncpg.Connection,
            "record_class": asyncpg.Record,
        }
        super().__init__(url, connect=self._open, reset=self._reset_if_interrupted, **defaults, **options)
        self._url, self._connecting = url, connecting
        self._opened: weakref.WeakValueDictionary[int, _Connection] = weakref.WeakValueDictionary()  # by process id
        self._own: _Connection | None = None  # so that a busy pool does not look like a stalled database
        self._is_stalled = self._is_full = False
        self._writing: asyncio.Task[bool] | None = None
        self._interrupted: weakref.WeakSet[_Connection] = weakref.WeakSet()

    @contextlib.asynccontextmanager
    async def acquire(self) -> "AsyncIterator[PoolConnectionProxy[asyncpg.Record]]":  # type: ignore[override]
        """Every query on the pool passes through here."""
        self._refuse_if_stalled()
        async with asyncio.timeout(_QUEUE_SECONDS):
            connection = await super().acquire()
        opened = self._opened[connection.get_server_pid()]
        try:
            yield connection
        except BaseException as error:
            self._interrupted.add(opened)
            if isinstance(error, asyncpg.DiskFullError) and not self._is_full:
                logs.warning(_FULL)
                self._is_full = True
            raise
        finally:
            await self.release(connection)

    async def _reset_if_interrupted(self, connection: _Connection) -> None:
        """A statement that was prepared and never run leaves a transaction open, of which the driver knows nothing.

        Connections hold no other state, so any other reset would be a wasted round trip.
        """
        if connection in self._interrupted:
            self._interrupted.remove(connection)
            await connection.execute("select")

    async def require_ready(self) -> None:
        """That it can commit. Callers share one write, however many they are."""
        if self._is_stalled or self._is_full:
            raise Unavailable(_STALLED if self._is_stalled else _FULL)
        if self._writing is None or self._writing.done():
            self._writing = asyncio.create_task(self._can_write())
        done, _ = await asyncio.wait([self._writing], timeout=_READY_SECONDS)
        if not (done and done.pop().result()):
            raise Unavailable(_FULL if self._is_full else "the database is not available")

    async def watch(self) -> None:
        try:
            while True:
                await asyncio.sleep(_LOOK_SECONDS)
                self._set_stalled(not await self._is_heard_from())
        finally:
            self._drop_own()

    async def _is_heard_from(self) -> bool:
        """A refusal counts. Time is taken in steps, so that a pause of our own process is not held against it."""
        asking = asyncio.create_task(self._ask())
        try:
            for _ in range(_STALLED_SECONDS):
                if (await asyncio.wait([asking], timeout=1))[0]:
                    return True
            self._drop_own()
            return False
        finally:
            asking.cancel()

    async def _ask(self) -> None:
        was_full = self._is_full
        try:
            patient: dict[str, Any] = self._connecting | {"timeout": 60}  # or a time-out would pass for a refusal
            self._own = self._own or await asyncpg.connect(self._url, **patient)
            # A disk or a standby that hangs holds up only commits. An idle server spares its disk the writes.
            is_needed = self._is_stalled or self.get_idle_size() < self.get_size()
            await self._own.execute(_TAKE_ROOM if was_full else _WRITE if is_needed else "select")
        except Exception:  # whoever needs the database is told the same, at once
            self._drop_own()
        else:
            if was_full:
                logs.info("the database has room again")
                self._is_full = False

    def _set_stalled(self, is_stalled: bool) -> None:
        if is_stalled and not self._is_stalled:
            logs.warning(f"{_STALLED}, so chargers are turned away until it does")
            for connection in [*self._opened.values()]:
                connection.terminate()
        elif self._is_stalled and not is_stalled:
            logs.info("the database is no longer silent")
        self._is_stalled = is_stalled

    async def _open(self, *_arguments: Any, **_options: Any) -> _Connection:
        self._refuse_if_stalled()  # for those who were already in the queue
        connection: _Connection = await asyncpg.connect(self._url, **self._connecting)
        self._opened[connection.get_server_pid()] = connection
        return connection

    async def _can_write(self) -> bool:
        with contextlib.suppress(Exception):
            return bool(await self.execute(_WRITE))
        return False

    def _refuse_if_stalled(self) -> None:
        if self._is_stalled:
            raise ConnectionError(_STALLED)

    def _drop_own(self) -> None:
        if self._own:
            self._own.terminate()
        self._own = None
