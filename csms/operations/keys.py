"""API keys and their roles."""

import secrets
from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

from csms import logs
from csms.data_dir import write_private
from csms.hashing import Hasher
from csms.store.database import Db


class Role(StrEnum):
    ADMIN = "admin"
    OPERATOR = "operator"
    FINANCE = "finance"
    VIEWER = "viewer"


class Actor(NamedTuple):
    api_key_id: int
    role: Role

    def may_act_as(self, needed: Role) -> bool:
        return self.role in (Role.ADMIN, needed) or needed is Role.VIEWER


async def identify(db: Db, hasher: Hasher, key: str) -> Actor | None:
    row = await db.fetchrow(
        "select id, role from api_keys where fingerprint = $1 and revoked_at is null",
        hasher.fingerprint(key.encode(errors="replace")),
    )
    return Actor(row["id"], Role(row["role"])) if row else None


async def add_key(db: Db, hasher: Hasher, name: str, role: Role, now: datetime) -> str:
    key = secrets.token_hex(24)
    await db.execute(
        "insert into api_keys (name, fingerprint, role, created_at) values ($1, $2, $3, $4)",
        name,
        hasher.fingerprint(key.encode()),
        role,
        now,
    )
    return key


async def ensure_admin_key(db: Db, hasher: Hasher, file: Path, now: datetime) -> None:
    """See that the file holds a working admin key. Deleting it and restarting is how a lost key is replaced."""
    name = "admin.key"
    if file.exists() and await identify(db, hasher, file.read_text().strip()):  # noqa: ASYNC240 (at start-up)
        return
    await db.execute("update api_keys set revoked_at = $2 where name = $1 and revoked_at is null", name, now)
    write_private(file, await add_key(db, hasher, name, Role.ADMIN, now))
    logs.info("admin key made", file=file)
