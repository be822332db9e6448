"""Bringing the schema up to date from numbered SQL files."""

from collections.abc import Collection
from importlib.metadata import version
from pathlib import Path

import asyncpg

from csms.common import logs
from csms.common.errors import Failure
from csms.db.isolation.views import drop_stale_views
from csms.db.pool import Connection


def migrations_folder() -> Path:
    """Return the folder of the SQL files: inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).parent.parent
    return package / "migrations" if (package / "migrations").is_dir() else package.parent / "migrations"


async def applied_migrations(db: Connection) -> dict[str, str]:
    """Return the name of each applied migration, with the release that applied it."""
    if not await db.fetchval("select to_regclass('migrations') is not null"):
        return {}
    return {row["name"]: row["release"] for row in await db.fetch("select name, release from migrations")}


async def migrate(db: Connection, folder: Path, only: Collection[str] | None = None) -> None:
    """Apply the missing migrations in one transaction, so all or none. `only` limits them to some names."""
    files = {file.stem: file for file in sorted(folder.glob("*.sql"))}  # noqa: ASYNC240 (nothing else runs yet)
    files = {name: file for name, file in files.items() if only is None or name in only}
    release = version("fairamp")
    try:
        async with db.transaction():
            await db.execute("select pg_advisory_xact_lock(hashtext('fairamp migrations'))")
            await db.execute("""create table if not exists migrations (
                name text primary key, release text not null, applied_at timestamptz not null default now())""")
            for name, applied_by in sorted((await applied_migrations(db)).items(), reverse=True):
                if files.pop(name, None) is None:
                    raise Failure("database-too-new", newer=applied_by, migration=name, release=release)
            if files:
                await drop_stale_views(db)
            for name, file in files.items():
                await db.execute(file.read_text())
                await db.execute("insert into migrations (name, release) values ($1, $2)", name, release)
    except asyncpg.PostgresError as error:
        raise Failure("migration-failed", reason=error) from None
    if files:
        logs.info("database migrated", to=max(files))
