"""Taking a backup: one snapshot of the database, which holds up no charger."""

import contextlib
from collections.abc import AsyncIterator
from importlib.metadata import version
from pathlib import Path
from zipfile import ZipFile

import asyncpg

from csms.common import logs
from csms.common.data_dir import DataDir
from csms.common.errors import Failure
from csms.db.migrate import applied_migrations, migrations_folder
from csms.db.pool import OUTAGE, Connection, connect, has_server
from csms.db.secrets.vault import Vault, encrypt_stored, open_vault
from csms.maintenance.backup import archive
from csms.maintenance.backup.archive import ArchivedTable, BackupManifest, OnProgress

_KEPT_BEFORE_MIGRATIONS = 3


async def back_up(url: str, file: Path, progress: OnProgress) -> BackupManifest:
    """Write a backup of the database to a file, and store its time for `csms doctor`."""
    async with connect(url, purpose="backup") as db:
        if not await applied_migrations(db):
            raise Failure("backup-database-empty")
        manifest = await _write(db, file, progress)
        with contextlib.suppress(*OUTAGE, asyncpg.PostgresError):  # it may be full, a replica, or lack the column
            await db.execute("update installation set backed_up_at = $1", manifest.taken_at, timeout=10)
        return manifest


async def back_up_before_migrating(url: str, data_dir: DataDir) -> None:
    """Back up a database that is about to be migrated, so that there is a way back to the former release.

    If this fails, nothing is migrated. Only the latest few of these backups are kept.
    """
    folder = data_dir.backups
    async with connect(url, purpose="backup") as db:
        applied = await applied_migrations(db)
        known = {file.stem for file in migrations_folder().glob("*.sql")}
        if not applied or not known > applied.keys():
            return
        file = folder / f"before-migration-{min(known - applied.keys())}.zip"
        logs.info("backing up before the migration", file=file)
        try:
            folder.mkdir(mode=0o700, exist_ok=True)
            await _write(db, file, lambda _table, _bytes: None, open_vault(data_dir.secret_key))
        except (Failure, OSError) as failure:
            raise Failure("backup-before-migration-failed", reason=failure) from None
    oldest_first = sorted(folder.glob("before-migration-*.zip"), key=lambda file: file.stat().st_mtime)
    for file in oldest_first[:-_KEPT_BEFORE_MIGRATIONS]:
        file.unlink()


async def our_tables(db: Connection) -> dict[str, list[str]]:
    """Return fairamp's tables, each with the columns that can be written."""
    rows = await db.fetch(
        """select c.relname, array(select attname::text from pg_attribute where attrelid = c.oid and attnum > 0
                                   and not attisdropped and attgenerated = '' order by attnum) as columns
           from pg_class c join pg_class m using (relnamespace, relowner)
           where m.oid = 'migrations'::regclass and c.relkind = 'r' order by 1"""
    )
    return {row["relname"]: row["columns"] for row in rows}


async def _write(db: Connection, file: Path, progress: OnProgress, vault: Vault | None = None) -> BackupManifest:
    """Write the backup. With a vault, secrets that are plain in the database are encrypted in the file alone."""
    try:
        with archive.create_archive(file) as zip_file:
            async with _snapshot(db, vault):
                manifest = await _start_manifest(db)
                for name, columns in (await our_tables(db)).items():
                    rows = await _copy_table(db, zip_file, name, columns, progress)
                    manifest.tables[name] = ArchivedTable(columns=columns, rows=rows)
            manifest.while_serving |= await has_server(db)
            archive.write_manifest(zip_file, manifest)
    except (*OUTAGE, asyncpg.PostgresError) as error:
        raise Failure("backup-database-failed", reason=error) from None
    return manifest


@contextlib.asynccontextmanager
async def _snapshot(db: Connection, vault: Vault | None) -> AsyncIterator[None]:
    """Hold one view of the database, in a transaction that is always rolled back."""
    transaction = db.transaction(isolation="repeatable_read", readonly=vault is None)
    await transaction.start()
    try:
        await db.execute(archive.SESSION_SQL)
        if vault:
            await encrypt_stored(db, vault)
        yield
    finally:
        with contextlib.suppress(*OUTAGE):
            await transaction.rollback()


async def _start_manifest(db: Connection) -> BackupManifest:
    used = "select * from pg_sequences where schemaname = current_schema() and last_value is not null"
    return BackupManifest(
        release=version("fairamp"),
        provider_id=await db.fetchval("select provider_id from installation") or "",
        taken_at=await db.fetchval("select now()"),
        while_serving=await has_server(db),
        migrations=sorted(await applied_migrations(db)),
        tables={},
        sequences={row["sequencename"]: row["last_value"] for row in await db.fetch(used)},
    )


async def _copy_table(db: Connection, zip_file: ZipFile, table: str, columns: list[str], progress: OnProgress) -> int:
    """Copy a table into the backup, and return its number of rows."""
    with zip_file.open(archive.member_name(table), "w", force_zip64=True) as out:
        written = 0

        async def write(chunk: bytes) -> None:
            nonlocal written
            written += out.write(chunk)
            progress(table, written)

        status = await db.copy_from_table(table, columns=columns, output=write)
    return int(status.split()[1])
