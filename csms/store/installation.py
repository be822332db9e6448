"""What belongs to the installation as a whole."""

import secrets
from typing import NamedTuple

import asyncpg

from csms.errors import Failure
from csms.store.database import Connection


class Installation(NamedTuple):
    provider_id: str
    hash_key: bytes


async def claim_database(db: Connection) -> None:
    """Keep other servers out for as long as this connection lasts. They could not reach each other's chargers."""
    await db.execute("set lock_timeout = '3s'")  # the lock of a server that has just died lingers for a moment
    try:
        await db.execute("select pg_advisory_lock(hashtext('fairamp server'))")
    except asyncpg.LockNotAvailableError:
        raise Failure("another csms serve is using this database; stop it first") from None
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
