"""The queries that can be run on any pool, without holding a connection."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import asyncpg

if TYPE_CHECKING:
    from csms.db.watched_pool import WatchedPool

Lent: TypeAlias = "asyncpg.pool.PoolConnectionProxy[asyncpg.Record]"


class Queries(ABC):
    """A pool of connections. Its queries are asyncpg's."""

    @abstractmethod
    def acquire(self) -> contextlib.AbstractAsyncContextManager[Lent]:
        """Give a connection. Every query on the pool passes through here."""

    @abstractmethod
    async def require_ready(self) -> None:
        """Raise `Unavailable` unless the database can commit."""

    @property
    @abstractmethod
    def whole(self) -> "WatchedPool":
        """The pool that sees every owner's rows."""

    async def execute(self, query: str, *values: object, timeout: float | None = None) -> str:  # noqa: ASYNC109
        """Run a statement, and return its status."""
        async with self.acquire() as db:
            return await db.execute(query, *values, timeout=timeout)

    async def executemany(self, query: str, rows: Iterable[Sequence[object]]) -> None:
        """Run a statement for each row of values."""
        async with self.acquire() as db:
            await db.executemany(query, rows)

    async def fetch(self, query: str, *values: object) -> list[asyncpg.Record]:
        """Return a query's rows."""
        async with self.acquire() as db:
            return await db.fetch(query, *values)

    async def fetchmany(self, query: str, rows: Iterable[Sequence[object]]) -> list[asyncpg.Record]:
        """Run a query for each row of values, and return all its rows."""
        async with self.acquire() as db:
            return await db.fetchmany(query, rows)

    async def fetchrow(self, query: str, *values: object) -> asyncpg.Record | None:
        """Return a query's first row."""
        async with self.acquire() as db:
            return await db.fetchrow(query, *values)

    async def fetchval(self, query: str, *values: object) -> Any:
        """Return the first value of a query's first row."""
        async with self.acquire() as db:
            return await db.fetchval(query, *values)
