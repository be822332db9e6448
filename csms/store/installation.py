"""What belongs to the installation as a whole."""

import secrets
from typing import NamedTuple
from zoneinfo import ZoneInfo

import tzlocal

from csms.store.database import Connection, Db


class Installation(NamedTuple):
    provider_id: str
    hash_key: bytes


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
