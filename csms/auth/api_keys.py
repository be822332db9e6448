"""API keys, by which programs and the command line show who they are. Only a key's fingerprint is stored."""

import secrets
import socket
from datetime import datetime
from pathlib import Path

from csms.common import logs
from csms.common.data_dir import write_private
from csms.db.isolation.tables import PROVIDER
from csms.db.pool import Db
from csms.db.secrets.hashing import Hasher
from csms.operations.principal import Principal, Role

ADMIN_KEY = "admin.key"


async def identify(db: Db, hasher: Hasher, key: str) -> Principal | None:
    """Return who holds a key, or None if it is unknown or revoked."""
    fingerprint = hasher.fingerprint(key.encode(errors="replace"))
    row = await db.fetchrow("select * from api_keys where fingerprint = $1 and revoked_at is null", fingerprint)
    return Principal.of_row("key", row) if row else None


async def add_key(db: Db, hasher: Hasher, name: str, role: Role, now: datetime, sites: list[int] | None = None) -> str:
    """Make a key and return it. `sites` are the ids of the sites that it is limited to."""
    key = secrets.token_hex(24)
    insert = "insert into api_keys (name, fingerprint, role, created_at, site_ids) values ($1, $2, $3, $4, $5)"
    await db.execute(insert, name, hasher.fingerprint(key.encode()), role, now, sites)
    return key


async def ensure_admin_key(db: Db, hasher: Hasher, file: Path, now: datetime, *, of_a_node: bool) -> None:
    """Write a new admin key unless the file holds one that works.

    So a lost key is replaced by deleting the file and restarting. Each of several nodes has a key of its own.
    """
    if file.exists() and await identify(db, hasher, file.read_text().strip()):  # noqa: ASYNC240 (at start-up)
        return
    name = f"{ADMIN_KEY} on {socket.gethostname()} in {file.parent}" if of_a_node else ADMIN_KEY
    revoke = f"update api_keys set revoked_at = $2 where name = $1 and revoked_at is null and owner_id = {PROVIDER}"
    await db.execute(revoke, name, now)
    write_private(file, await add_key(db, hasher, name, Role.ADMIN, now))
    logs.info("admin key made", file=file)
