"""Connections to PostgreSQL."""

import contextlib
from collections.abc import AsyncIterator, Iterator
from typing import TYPE_CHECKING, TypeAlias

import asyncpg

from csms.common.errors import Conflict, Failure
from csms.common.messages import Message
from csms.db.embedded.programs import OLDEST_MAJOR
from csms.db.queries import Queries
from csms.db.watched_pool import WatchedPool

Row: TypeAlias = asyncpg.Record
Pool: TypeAlias = Queries
if TYPE_CHECKING:
    Connection: TypeAlias = asyncpg.Connection[Row] | asyncpg.pool.PoolConnectionProxy[Row]
else:
    Connection = asyncpg.Connection
Db: TypeAlias = Pool | Connection

# The database is at fault, not the statement: the same statement may succeed later.
OUTAGE = (
    OSError,
    asyncpg.InterfaceError,
    asyncpg.InternalClientError,
    asyncpg.PostgresConnectionError,
    asyncpg.InsufficientResourcesError,
    asyncpg.OperatorInterventionError,
    asyncpg.PostgresSystemError,
    asyncpg.ReadOnlySQLTransactionError,
    asyncpg.TransactionRollbackError,
    asyncpg.ObjectNotInPrerequisiteStateError,
)

_CONNECT_SECONDS, _STATEMENT_SECONDS = 5, 60
_SERVER_SETTINGS = {
    "application_name": "fairamp",
    "synchronous_commit": "on",  # a charger deletes what we have answered, whatever the database's default
    "jit": "off",
    # A server that lost power must not keep its locks for hours.
    "tcp_keepalives_idle": "10",
    "tcp_keepalives_interval": "2",
    "tcp_keepalives_count": "3",
}


@contextlib.asynccontextmanager
async def connect(url: str, *, purpose: str = "") -> AsyncIterator[Connection]:
    """Give one connection, or fail with a message that never holds the password.

    Programs other than the server state their `purpose`, so that they are not taken for one.
    """
    settings = _SERVER_SETTINGS | {"application_name": f"fairamp-{purpose}" if purpose else "fairamp"}
    try:
        connection = await asyncpg.connect(url, timeout=_CONNECT_SECONDS, server_settings=settings)
    except ValueError:
        raise Failure("database-url-malformed") from None
    except (*OUTAGE, asyncpg.PostgresError) as error:
        place = url.rpartition("@")[2].removeprefix("postgresql://").partition("?")[0]
        reason = getattr(error, "strerror", None) or str(error) or Message("database-timeout", seconds=_CONNECT_SECONDS)
        raise Failure("database-unreachable", place=place, reason=reason) from None
    try:
        if (major := connection.get_server_version().major) < OLDEST_MAJOR:
            raise Failure("database-too-old", major=major, oldest=OLDEST_MAJOR)
        yield connection
    finally:
        connection.terminate()


async def has_server(db: Connection) -> bool:
    """Return whether a server is connected to this database."""
    query = "select true from pg_stat_activity where datname = current_database() and application_name ~ $1"
    return bool(await db.fetchval(query, "^fairamp( |$)"))


@contextlib.asynccontextmanager
async def open_pool(url: str, name: str = "fairamp", *, max_size: int = 10) -> AsyncIterator[Pool]:
    """Give a pool of connections. PostgreSQL shows them under the `name`."""
    settings = _SERVER_SETTINGS | {"application_name": name}
    options = {"timeout": _CONNECT_SECONDS, "command_timeout": _STATEMENT_SECONDS, "server_settings": settings}
    async with WatchedPool(url, options, max_size=max_size).running() as pool:
        yield pool


@contextlib.asynccontextmanager
async def transaction(pool: Pool) -> AsyncIterator[Connection]:
    """Give a connection in a transaction, which commits unless the block raises."""
    async with pool.acquire() as connection, connection.transaction():
        yield connection


@contextlib.contextmanager
def unless_taken(message: Message) -> Iterator[None]:
    """Raise a `Conflict` with this message if the block violates a unique constraint."""
    try:
        yield
    except asyncpg.UniqueViolationError:
        raise Conflict(message) from None


@contextlib.contextmanager
def unless_in_use(message: Message) -> Iterator[None]:
    """Raise a `Conflict` with this message if the block violates a foreign key."""
    try:
        yield
    except (asyncpg.ForeignKeyViolationError, asyncpg.RestrictViolationError):
        raise Conflict(message) from None
