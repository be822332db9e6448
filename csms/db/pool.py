"""Connections to PostgreSQL."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterator
from typing import TYPE_CHECKING, TypeAlias

import asyncpg
import orjson

from csms.common.errors import Conflict, Failure
from csms.common.messages import Message
from csms.db.embedded.programs import OLDEST_MAJOR
from csms.db.watched_pool import WatchedPool

Row: TypeAlias = asyncpg.Record
Pool: TypeAlias = WatchedPool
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
    """One connection, or one line that says why there is none. The line never holds the password."""
    settings = _SERVER_SETTINGS | {"application_name": f"fairamp-{purpose}" if purpose else "fairamp"}
    try:
        connection = await asyncpg.connect(url, timeout=_CONNECT_SECONDS, server_settings=settings)
    except ValueError:
        raise Failure("the database URL must look like postgresql://USER:PASSWORD@HOST:PORT/DATABASE") from None
    except (*OUTAGE, asyncpg.PostgresError) as error:
        place = url.rpartition("@")[2].removeprefix("postgresql://").partition("?")[0]
        cause = getattr(error, "strerror", None) or str(error) or f"no answer in {_CONNECT_SECONDS} s"
        raise Failure(f"cannot reach the database at {place}: {cause}") from None
    try:
        if (major := connection.get_server_version().major) < OLDEST_MAJOR:
            raise Failure(f"the database is PostgreSQL {major}; fairamp needs {OLDEST_MAJOR} or later")
        yield connection
    finally:
        connection.terminate()


async def is_served(db: Connection) -> bool:
    """Whether a server is connected. Other programs of ours state their purpose."""
    served = (
        "select true from pg_stat_activity where datname = current_database() and application_name ~ '^fairamp( |$)'"
    )
    return bool(await db.fetchval(served))


@contextlib.asynccontextmanager
async def open_pool(url: str, name: str = "fairamp", *, most: int = 10) -> AsyncIterator[Pool]:
    settings = _SERVER_SETTINGS | {"application_name": name}
    pool = WatchedPool(
        url,
        connecting={"timeout": _CONNECT_SECONDS, "command_timeout": _STATEMENT_SECONDS, "server_settings": settings},
        init_size=2,
        min_size=0,  # or it would log a traceback for each try to refill it during an outage
        max_size=most,
        max_queries=50_000,
        max_inactive_connection_lifetime=300,
        init=_use_json,
    )
    await pool
    watching = asyncio.create_task(pool.watch())
    try:
        yield pool
    finally:
        watching.cancel()
        pool.terminate()
        await asyncio.wait([watching])


def _as_json(value: object) -> str:
    return orjson.dumps(value, default=Message.to_json).decode()


async def _use_json(connection: Connection) -> None:
    await connection.set_type_codec("jsonb", schema="pg_catalog", encoder=_as_json, decoder=orjson.loads)


@contextlib.asynccontextmanager
async def transaction(pool: Pool) -> AsyncIterator[Connection]:
    async with pool.acquire() as connection, connection.transaction():
        yield connection


@contextlib.contextmanager
def unless_taken(message: str) -> Iterator[None]:
    try:
        yield
    except asyncpg.UniqueViolationError:
        raise Conflict(message) from None


@contextlib.contextmanager
def unless_in_use(message: str) -> Iterator[None]:
    try:
        yield
    except (asyncpg.ForeignKeyViolationError, asyncpg.RestrictViolationError):
        raise Conflict(message) from None
