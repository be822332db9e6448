"""Taking a backup: one snapshot of the database, which holds up no charger."""

import contextlib
import zipfile
from collections.abc import AsyncIterator
from importlib.metadata import version
from pathlib import Path

import asyncpg

from csms.common import logs
from csms.common.data_dir import DataDir
from csms.common.errors import Failure
from csms.db.migrate import applied_migrations, migrations_folder
from csms.db.pool import OUTAGE, Connection, connect, has_server
from csms.db.secrets.vault import Vault, encrypt_stored, open_vault
from csms.maintenance.backup.archive import (
    SESSION_SQL,
    ArchivedTable,
    BackupManifest,
    OnProgress,
    create_archive,
    member_name,
    write_manifest,
)

_KEPT_BEFORE_MIGRATIONS = 3


async def back_up(url: str, file: Path, progress: OnProgress) -> BackupManifest:
    async with connect(url, purpose="backup") as db:
        if not await applied_migrations(db):
            raise Failure("that database holds nothing of fairamp")
        manifest = await _write(db, file, progress)
        with contextlib.suppress(*OUTAGE, asyncpg.PostgresError):  # it may be full, a replica, or from before this
            await db.execute("update installation set backed_up_at = $1", manifest.taken_at, timeout=10)
        return manifest


async def back_up_before_migrating(url: str, data_dir: DataDir) -> None:
    """The way back to the former release. Without it nothing is migrated."""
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
            raise Failure(f"the database is not migrated, because the backup before that failed: {failure}") from None
    _keep_latest(folder)


def _keep_latest(folder: Path) -> None:
    files = sorted(folder.glob("before-migration-*.zip"), key=lambda file: file.stat().st_mtime)
    for file in files[:-_KEPT_BEFORE_MIGRATIONS]:
        file.unlink()


async def our_tables(db: Connection) -> dict[str, list[str]]:
    """With the columns that can be written."""
    rows = await db.fetch(
        """select c.relname, array(select attname::text from pg_attribute where attrelid = c.oid and attnum > 0
                                   and not attisdropped and attgenerated = '' order by attnum)
           from pg_class c join pg_class m using (relnamespace, relowner)
           where m.oid = 'migrations'::regclass and c.relkind = 'r' order by 1"""
    )
    return {row[0]: row[1] for row in rows}


async def _write(db: Connection, file: Path, progress: OnProgress, vault: Vault | None = None) -> BackupManifest:
    """With a vault, what is plain in the database is encrypted in the file. The database stays as it is."""
    try:
        with create_archive(file) as archive:
            async with _snapshot(db, vault):
                manifest = await _describe(db)
                for name, columns in (await our_tables(db)).items():
                    rows = await _copy(db, archive, name, columns, progress)
                    manifest.tables[name] = ArchivedTable(columns=columns, rows=rows)
            manifest.while_serving |= await has_server(db)
            write_manifest(archive, manifest)
    except (*OUTAGE, asyncpg.PostgresError) as error:
        raise Failure(f"the database failed during the backup, so there is none: {error}") from None
    return manifest


@contextlib.asynccontextmanager
async def _snapshot(db: Connection, vault: Vault | None) -> AsyncIterator[None]:
    transaction = db.transaction(isolation="repeatable_read", readonly=vault is None)
    await transaction.start()
    try:
        await db.execute(SESSION_SQL)
        if vault:
            await encrypt_stored(db, vault)
        yield
    finally:
        with contextlib.suppress(*OUTAGE):
            await transaction.rollback()


async def _describe(db: Connection) -> BackupManifest:
    sequences = await db.fetch(
        """select sequencename, last_value from pg_sequences
           where schemaname = current_schema() and last_value is not null"""
    )
    return BackupManifest(
        release=version("fairamp"),
        provider_id=await db.fetchval("select provider_id from installation") or "",
        taken_at=await db.fetchval("select now()"),
        while_serving=await has_server(db),
        migrations=sorted(await applied_migrations(db)),
        tables={},
        sequences={row["sequencename"]: row["last_value"] for row in sequences},
    )


async def _copy(db: Connection, archive: zipfile.ZipFile, table: str, columns: list[str], progress: OnProgress) -> int:
    with archive.open(member_name(table), "w", force_zip64=True) as out:
        written = 0

        async def write(chunk: bytes) -> None:
            nonlocal written
            written += out.write(chunk)
            progress(table, written)

        status = await db.copy_from_table(table, columns=columns, output=write)
    return int(status.split()[1])
