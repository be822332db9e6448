"""Connections that have one owner's rows, and the way past that for work which concerns others too."""

import contextlib
from collections.abc import AsyncIterator, Iterator
from typing import TypeVar, cast

import asyncpg

from csms.common.errors import Conflict, Forbidden
from csms.db.pool import Db, Pool
from csms.db.queries import Lent, Queries
from csms.db.watched_pool import WatchedPool

AnyDb = TypeVar("AnyDb", bound=Db)

# Temporary views come first unless the path names `pg_temp`, as some administrators set it. `create_views` drops that.
_VIEWS_FIRST = "select set_config('search_path', current_setting('fairamp.schemas'), false)"
_TABLES_FIRST = "select set_config('search_path', current_setting('fairamp.schemas') || ', pg_temp', false)"
_SET_OWNER = f"{_VIEWS_FIRST}, set_config('fairamp.owner', $1, false), set_config('fairamp.lending', $2, false)"

_isolated: set[int] = set()  # the ids of the connections that now have an owner's views first


class OwnerPool(Queries):
    """A pool on which every table has only one owner's rows."""

    def __init__(self, pool: Pool, owner_id: int, *, lending: bool = False) -> None:
        """While `lending`, it also has the provider's tariffs, so that the staff can give one to the owner."""
        self._pool, self._settings = pool.whole, (str(owner_id), str(lending).lower())

    @contextlib.asynccontextmanager
    async def acquire(self) -> AsyncIterator[Lent]:
        """Give a connection, whatever its last user has left it set to."""
        async with self._pool.acquire(for_owners=True) as db:
            await db.execute(_SET_OWNER, *self._settings)
            _isolated.add(id(db))
            try:
                yield db
            finally:
                _isolated.discard(id(db))

    async def require_ready(self) -> None:
        """Raise `Unavailable` unless the database can commit."""
        await self._pool.require_ready()

    @property
    def whole(self) -> WatchedPool:
        """The pool that sees every owner's rows."""
        return self._pool


def is_isolated(db: Db) -> bool:
    """Return whether a pool or a connection has only one owner's rows."""
    return isinstance(db, OwnerPool) or id(db) in _isolated


@contextlib.asynccontextmanager
async def across_owners(db: AnyDb) -> AsyncIterator[AnyDb]:
    """Give the same transaction with every owner's rows, as when an owner's approval bills a peer.

    The caller must first have found its subject among the owner's own rows, and must show nothing of what it reads.
    New rows need their `owner_id` given. It costs nothing where no owner is set.
    """
    if isinstance(db, Queries):
        yield cast(AnyDb, db.whole)
    elif id(db) not in _isolated:
        yield db
    else:
        await db.execute(_TABLES_FIRST)
        _isolated.remove(id(db))
        try:
            yield db
        finally:
            _isolated.add(id(db))
            with contextlib.suppress(asyncpg.InFailedSQLTransactionError):  # the rollback resets it
                await db.execute(_VIEWS_FIRST)


@contextlib.contextmanager
def refusing_others_rows() -> Iterator[None]:
    """Turn the database's refusal of a write into one for people, which does not say whose the row is."""
    try:
        yield
    except asyncpg.WithCheckOptionViolationError:
        raise Forbidden("not-the-owners") from None
    except asyncpg.UniqueViolationError:
        raise Conflict("taken-elsewhere") from None
