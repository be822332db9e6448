"""Who is asking, in what role, and the API keys by which programs show it."""

import secrets
import socket
from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import Literal, NamedTuple, Self

from csms import logs
from csms.data_dir import write_private
from csms.hashing import Hasher
from csms.store.database import Db, Row

ADMIN_KEY = "admin.key"


class Role(StrEnum):
    ADMIN = "admin"
    OPERATOR = "operator"
    FINANCE = "finance"
    VIEWER = "viewer"
    METRICS = "metrics"  # for a key that reads /metrics and nothing else
    DRIVER = "driver"  # for operations on the caller's own affairs, which nobody else has


class Principal(NamedTuple):
    kind: Literal["user", "key", "driver"]
    id: int
    name: str
    role: Role
    site_ids: list[int] | None  # None: every site

    @classmethod
    def of_row(cls, kind: Literal["user", "key"], row: Row) -> Self:
        return cls(kind, row["id"], row["name"], Role(row["role"]), row["site_ids"])

    @classmethod
    def of_driver(cls, driver_id: int, name: str) -> Self:
        return cls("driver", driver_id, name, Role.DRIVER, None)

    def has_role(self, needed: Role) -> bool:
        if Role.DRIVER in (self.role, needed):
            return self.role is needed
        return (
            self.role in (Role.ADMIN, needed)
            or needed is Role.METRICS
            or (needed is Role.VIEWER and self.role is not Role.METRICS)
        )

    def may(self, needed: Role, site_id: int | None) -> bool:
        """The one rule of access. What is at no site concerns them all."""
        return self.has_role(needed) and (self.site_ids is None or site_id in self.site_ids)


async def identify(db: Db, hasher: Hasher, key: str) -> Principal | None:
    row = await db.fetchrow(
        "select * from api_keys where fingerprint = $1 and revoked_at is null",
        hasher.fingerprint(key.encode(errors="replace")),
    )
    return Principal.of_row("key", row) if row else None


async def add_key(
    db: Db, hasher: Hasher, name: str, role: Role, now: datetime, site_ids: list[int] | None = None
) -> str:
    key = secrets.token_hex(24)
    await db.execute(
        "insert into api_keys (name, fingerprint, role, created_at, site_ids) values ($1, $2, $3, $4, $5)",
        name,
        hasher.fingerprint(key.encode()),
        role,
        now,
        site_ids,
    )
    return key


async def ensure_admin_key(db: Db, hasher: Hasher, file: Path, now: datetime, *, of_a_node: bool) -> None:
    """See that the file holds a working admin key. Deleting it and restarting is how a lost key is replaced."""
    if file.exists() and await identify(db, hasher, file.read_text().strip()):  # noqa: ASYNC240 (at start-up)
        return
    name = f"{ADMIN_KEY} on {socket.gethostname()} in {file.parent}" if of_a_node else ADMIN_KEY
    await db.execute("update api_keys set revoked_at = $2 where name = $1 and revoked_at is null", name, now)
    write_private(file, await add_key(db, hasher, name, Role.ADMIN, now))
    logs.info("admin key made", file=file)
