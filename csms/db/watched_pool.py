"""A pool that notices when the database is stalled or full.

A database that is down refuses at once, but a stalled one lets work pile up without end. So while it is silent,
whatever needs it fails at once too, and that closes chargers' connections with their messages unanswered.
"""

import asyncio
import contextlib
import weakref
from collections.abc import AsyncIterator
from typing import Any, Self, TypeAlias

import asyncpg
import orjson

from csms.common import logs
from csms.common.errors import Unavailable
from csms.common.messages import Message
from csms.db.isolation.views import create_views
from csms.db.queries import Lent, Queries

_Connection: TypeAlias = "asyncpg.Connection[asyncpg.Record]"

_LOOK_SECONDS, _STALLED_SECONDS, _READY_SECONDS, _QUEUE_SECONDS = 1, 8, 2, 30
_OWNERS_IDLE_SECONDS = 3600  # making the views of such a connection takes a moment
_STALLED, _FULL = Message("database-stalled"), Message("database-full")

_WRITE_PROBE = "insert into probes (at) values (now()) on conflict (only_row) do update set at = now()"
# A small write may still fit a page that is already there.
_SPACE_PROBE = """begin; create unlogged table room_probe as select repeat('x', 1000) from generate_series(1, 2000);
                  rollback"""


class WatchedPool(Queries):
    """A pool of connections that refuses work while the database is stalled."""

    def __init__(self, url: str, options: dict[str, Any], *, max_size: int) -> None:
        self._url, self._options = url, options
        # With a minimum size, asyncpg would log a traceback for each try to refill the pool during an outage.
        self._pool = asyncpg.create_pool(
            init_size=2, min_size=0, max_size=max_size, connect=self._open, init=_use_json, reset=self._reset
        )
        self._owners_pool = asyncpg.create_pool(
            init_size=0,
            min_size=0,
            max_size=max_size,
            max_inactive_connection_lifetime=_OWNERS_IDLE_SECONDS,
            connect=self._open,
            init=_prepare_for_owners,
            reset=self._reset,
        )
        self._opened: weakref.WeakValueDictionary[int, _Connection] = weakref.WeakValueDictionary()  # by process id
        self._probe_db: _Connection | None = None  # so that a busy pool does not look like a stalled database
        self._is_stalled = self._is_full = False
        self._writing: asyncio.Task[bool] | None = None
        self._interrupted: weakref.WeakSet[_Connection] = weakref.WeakSet()

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[Self]:
        """Connect, and watch the database for as long as the block lasts."""
        await self._pool
        await self._owners_pool
        watching = asyncio.create_task(self._watch())
        try:
            yield self
        finally:
            watching.cancel()
            self._pool.terminate()
            self._owners_pool.terminate()
            await asyncio.wait([watching])

    @contextlib.asynccontextmanager
    async def acquire(self, *, for_owners: bool = False) -> AsyncIterator[Lent]:
        """Give a connection. One `for_owners` has their views, and is of no use until it is set to an owner."""
        self._refuse_if_stalled()
        pool = self._owners_pool if for_owners else self._pool
        async with asyncio.timeout(_QUEUE_SECONDS):
            connection = await pool.acquire()
        opened = self._opened[connection.get_server_pid()]
        try:
            yield connection
        except BaseException as error:
            self._interrupted.add(opened)
            if isinstance(error, asyncpg.DiskFullError) and not self._is_full:
                logs.warning(str(_FULL))
                self._is_full = True
            raise
        finally:
            await pool.release(connection)

    @property
    def whole(self) -> "WatchedPool":
        """Itself, since it sees every owner's rows."""
        return self

    async def _reset(self, connection: _Connection) -> None:
        """End the transaction that an interrupted statement may have left open, unknown to the driver.

        Connections hold no other state, so any other reset would be a wasted round trip.
        """
        if connection in self._interrupted:
            self._interrupted.remove(connection)
            await connection.execute("select")

    async def require_ready(self) -> None:
        """Raise `Unavailable` unless the database can commit. Callers share one write, however many they are."""
        if self._is_stalled or self._is_full:
            raise Unavailable(_STALLED if self._is_stalled else _FULL)
        if self._writing is None or self._writing.done():
            self._writing = asyncio.create_task(self._can_write())
        done, _ = await asyncio.wait([self._writing], timeout=_READY_SECONDS)
        if not (done and done.pop().result()):
            raise Unavailable(_FULL if self._is_full else "database-unavailable")

    async def _watch(self) -> None:
        try:
            while True:
                await asyncio.sleep(_LOOK_SECONDS)
                self._set_stalled(not await self._is_answering())
        finally:
            self._drop_probe_db()

    async def _is_answering(self) -> bool:
        """Return whether a probe ends in time. A refusal is an answer too.

        The time is counted in steps, so that a pause of our own process is not held against the database.
        """
        probing = asyncio.create_task(self._probe())
        try:
            for _ in range(_STALLED_SECONDS):
                if (await asyncio.wait([probing], timeout=1))[0]:
                    return True
            self._drop_probe_db()
            return False
        finally:
            probing.cancel()

    async def _probe(self) -> None:
        was_full = self._is_full
        try:
            options: dict[str, Any] = self._options | {"timeout": 60}  # or a time-out would pass for a refusal
            self._probe_db = self._probe_db or await asyncpg.connect(self._url, **options)
            # A disk or a standby that hangs holds up only commits. An idle server spares its disk the writes.
            should_write = self._is_stalled or self._pool.get_idle_size() < self._pool.get_size()
            await self._probe_db.execute(_SPACE_PROBE if was_full else _WRITE_PROBE if should_write else "select")
        except Exception:  # whoever needs the database is told the same, at once
            self._drop_probe_db()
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
        connection: _Connection = await asyncpg.connect(self._url, **self._options)
        self._opened[connection.get_server_pid()] = connection
        return connection

    async def _can_write(self) -> bool:
        with contextlib.suppress(Exception):
            return bool(await self.execute(_WRITE_PROBE))
        return False

    def _refuse_if_stalled(self) -> None:
        if self._is_stalled:
            raise ConnectionError(_STALLED)

    def _drop_probe_db(self) -> None:
        if self._probe_db:
            self._probe_db.terminate()
        self._probe_db = None


def _as_json(value: object) -> str:
    return orjson.dumps(value, default=Message.to_json).decode()


async def _use_json(connection: _Connection, /) -> None:
    await connection.set_type_codec("jsonb", schema="pg_catalog", encoder=_as_json, decoder=orjson.loads)


async def _prepare_for_owners(connection: _Connection, /) -> None:
    await _use_json(connection)
    await create_views(connection)
