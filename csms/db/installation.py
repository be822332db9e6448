"""What belongs to the installation as a whole."""

import secrets
from typing import NamedTuple
from zoneinfo import ZoneInfo

import tzlocal

from csms.db.pool import Connection, Db


class Installation(NamedTuple):
    """The provider's id, and the key of all fingerprints."""

    provider_id: str
    hash_key: bytes


async def load_installation(db: Connection, provider_id: str | None) -> Installation:
    """Return the installation, which is created at the first start. A `provider_id` replaces the stored one."""
    upsert = """insert into installation (provider_id, hash_key, server_timezone)
                values (coalesce($1, 'FAIRAMP'), $2, $3) on conflict (only_row) do update
                set provider_id = coalesce($1, installation.provider_id), server_timezone = $3
                returning provider_id, hash_key"""
    (row,) = await db.fetch(upsert, provider_id, secrets.token_bytes(32), _server_zone())
    return Installation(*row)


async def record_own_url(db: Db, ispcp_url: str) -> None:
    """Record a URL at which peers reach us. Old cards keep old URLs."""
    await db.execute("insert into own_urls (url) values ($1) on conflict do nothing", ispcp_url)


async def is_own_url(db: Db, url: str) -> bool:
    """Return whether peers have ever reached us at a URL."""
    return bool(await db.fetchval("select true from own_urls where url = $1", url))


async def provider_zone(db: Db) -> ZoneInfo:
    """Return the provider's time zone, which is the default for all others. In SQL it is `provider_zone()`."""
    return ZoneInfo(await db.fetchval("select provider_zone()"))


def _server_zone() -> str:
    try:
        return tzlocal.get_localzone_name() or "UTC"
    except (LookupError, ValueError):
        return "UTC"
