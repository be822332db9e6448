"""What belongs to the installation as a whole."""

import secrets
from typing import NamedTuple
from zoneinfo import ZoneInfo

import tzlocal

from csms.db.pool import Connection, Db


class Installation(NamedTuple):
    provider_id: str
    hash_key: bytes


async def load_installation(db: Connection, provider_id: str | None) -> Installation:
    (row,) = await db.fetch(
        """insert into installation (provider_id, hash_key, server_timezone) values (coalesce($1, 'FAIRAMP'), $2, $3)
           on conflict (only_row) do update
           set provider_id = coalesce($1, installation.provider_id), server_timezone = $3
           returning provider_id, hash_key""",
        provider_id,
        secrets.token_bytes(32),
        _server_zone(),
    )
    return Installation(*row)


async def remember_url(db: Db, ispcp_url: str) -> None:
    await db.execute("insert into own_urls values ($1) on conflict do nothing", ispcp_url)


async def was_our_url(db: Db, url: str) -> bool:
    return bool(await db.fetchval("select true from own_urls where url = $1", url))


async def books_zone(db: Db) -> ZoneInfo:
    """The provider's time zone, which is the one default. In SQL it is `provider_zone()`."""
    return ZoneInfo(await db.fetchval("select provider_zone()"))


def _server_zone() -> str:
    try:
        return tzlocal.get_localzone_name() or "UTC"
    except (LookupError, ValueError):
        return "UTC"
