"""Keeping other servers off a database. Servers without NATS could not reach each other's chargers."""

import contextlib

import asyncpg

from csms.common.clock import Clock
from csms.common.errors import Failure
from csms.db.nodes import Node
from csms.db.pool import OUTAGE, Connection, connect

_POLL_SECONDS = 1


async def lock_database(db: Connection, *, shared: bool = False) -> None:
    """Lock the database for as long as this connection lasts. Nodes on NATS take a `shared` lock."""
    await db.execute("set lock_timeout = '3s'")  # the lock of a server that has just died lingers for a moment
    try:
        await db.execute(f"select pg_advisory_lock{'_shared' * shared}(hashtext('fairamp server'))")
    except asyncpg.LockNotAvailableError:
        raise Failure("database-in-use") from None
    await db.execute("reset lock_timeout")


async def keep_database_lock(url: str, db: Connection, node: Node, clock: Clock, *, shared: bool) -> None:
    """Take the lock again after each restart of the database. If another server has come meanwhile, give way."""
    await _until_closed(db, clock)
    while True:
        with contextlib.suppress(Failure, *OUTAGE):
            async with connect(url) as db:
                if not await db.fetchval("select true from nodes where id = $1", node.id):
                    node.evicted.set()
                    return
                await lock_database(db, shared=shared)
                await _until_closed(db, clock)
        await clock.sleep(_POLL_SECONDS)


async def _until_closed(db: Connection, clock: Clock) -> None:
    while not db.is_closed():
        await clock.sleep(_POLL_SECONDS)
