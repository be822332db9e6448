"""Filling an empty database from a backup, in one transaction."""

from collections.abc import AsyncIterator
from datetime import datetime
from typing import NamedTuple
from zipfile import ZipFile

import asyncpg

from csms.common.errors import Failure
from csms.db.migrate import applied_migrations, migrate, migrations_folder
from csms.db.pool import OUTAGE, Connection, connect
from csms.maintenance.backup.archive import SESSION_SQL, BackupManifest, OnProgress, member_name
from csms.maintenance.backup.create import our_tables
from csms.maintenance.backup.post_restore import allow_for_lost_time, distrust_charger_state

_CHUNK_BYTES = 2**19


class RestoreResult(NamedTuple):
    """What a person must know after a restore."""

    peers_to_recover: list[str]
    left_out: list[str]  # tables that are not ours, but shared our schema


def check_restorable(manifest: BackupManifest, now: datetime, *, move: bool) -> None:
    """Refuse a backup that is from a newer release or from the future, or that does not suit `move`."""
    if not set(manifest.migrations) <= {file.stem for file in migrations_folder().glob("*.sql")}:
        raise Failure("restore-from-newer-release", release=manifest.release)
    if move and manifest.while_serving:
        raise Failure("restore-is-no-move")
    if (manifest.taken_at - now).total_seconds() > 60:
        raise Failure("restore-from-the-future", at=manifest.taken_at)


async def restore(
    url: str, archive: ZipFile, manifest: BackupManifest, now: datetime, progress: OnProgress, *, move: bool = False
) -> RestoreResult:
    """Load a backup into an empty database, and migrate it. `move` says that nothing has happened since the backup."""
    async with connect(url, purpose="restore") as db:
        if await applied_migrations(db):
            raise Failure("restore-database-not-empty")
        try:
            async with db.transaction():
                await db.execute(SESSION_SQL)
                await migrate(db, migrations_folder(), only=manifest.migrations)
                left_out = await _load(db, archive, manifest, progress)
                await migrate(db, migrations_folder())
                await distrust_charger_state(db)
                if not move:
                    await allow_for_lost_time(db, manifest.taken_at, now)
                peers = await db.fetch("select provider_id from peers_to_recover join peers on id = peer_id order by 1")
                return RestoreResult([name for (name,) in peers], left_out)
        except (*OUTAGE, asyncpg.PostgresError) as error:
            raise Failure("restore-failed", reason=str(error).partition("\n")[0]) from None


async def _load(db: Connection, archive: ZipFile, manifest: BackupManifest, progress: OnProgress) -> list[str]:
    """Copy in the rows and set the sequences. Return the backup's tables that are not fairamp's."""
    tables = await our_tables(db)
    if missing := tables.keys() - manifest.tables.keys():
        raise Failure("restore-lacks-table", table=min(missing))
    # Tables refer to each other in circles, so the references are checked once all rows are in.
    references = await db.fetch(
        """select format('alter table %s drop constraint %I', conrelid::regclass, conname) as dropping,
                  format('alter table %s add constraint %I %s', conrelid::regclass, conname, pg_get_constraintdef(oid))
           from pg_constraint where contype = 'f' and conrelid = any($1::text[]::regclass[])""",
        [*tables],
    )
    await db.execute(";".join(dropping for dropping, _ in references))
    for name in tables:
        await db.execute(f"truncate {name}; alter table {name} disable trigger user")
        table = manifest.tables[name]
        status = await db.copy_to_table(name, columns=table.columns, source=_chunks(archive, name, progress))
        if status != f"COPY {table.rows}":
            raise Failure("restore-lacks-rows", table=name)
        await db.execute(f"alter table {name} enable trigger user; analyze {name}")
    await db.execute(";".join(adding for _, adding in references))
    set_sequences = """select setval(to_regclass(quote_ident(name)), value)
                       from unnest($1::text[], $2::bigint[]) s (name, value) join pg_sequences on sequencename = name
                       where schemaname = current_schema() and sequenceowner = current_user"""
    await db.execute(set_sequences, [*manifest.sequences], [*manifest.sequences.values()])
    return sorted(manifest.tables.keys() - tables.keys())


async def _chunks(archive: ZipFile, table: str, progress: OnProgress) -> AsyncIterator[bytes]:
    with archive.open(member_name(table)) as rows:
        while chunk := rows.read(_CHUNK_BYTES):
            progress(table, rows.tell())
            yield chunk
