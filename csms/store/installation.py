"""What belongs to the installation as a whole."""

import secrets
from typing import NamedTuple
from zoneinfo import ZoneInfo

import asyncpg
import tzlocal

from csms.errors import Failure
from csms.store.database import Connection, Db


class Installation(NamedTuple):
    provider_id: str
    hash_key: bytes


async def claim_database(db: Connection, *, shared: bool = False) -> None:
    """For as long as this connection lasts. Servers without NATS could not reach each other's chargers."""
    await db.execute("set lock_timeout = '3s'")  # the lock of a server that has just died lingers for a moment
    try:
        await db.execute(f"select pg_advisory_lock{'_shared' * shared}(hashtext('fairamp server'))")
    except asyncpg.LockNotAvailableError:
        raise Failure("another csms serve is using this database; stop it first, or give each --nats-url") from None
    await db.execute("reset lock_timeout")


async def load_installation(db: Connection, provider_id: str | None) -> Installation:
    (row,) = await db.fetch(
        """insert into installation (provider_id, hash_key) values (coalesce($1, 'FAIRAMP'), $2)
           on conflict (only_row) do update set provider_id = coalesce($1, installation.provider_id)
           returning provider_id, hash_key""",
        provider_id,
        secrets.token_bytes(32),
    )
    return Installation(*row)


async def remember_url(db: Db, ispcp_url: str) -> None:
    await db.execute("insert into own_urls values ($1) on conflict do nothing", ispcp_url)


async def was_our_url(db: Db, url: str) -> bool:
    return bool(await db.fetchval("select true from own_urls where url = $1", url))


async def books_zone(db: Db) -> ZoneInfo:
    """Where days and months begin, for whatever has no site."""
    return ZoneInfo(await db.fetchval("select timezone from installation") or tzlocal.get_localzone_name() or "UTC")
