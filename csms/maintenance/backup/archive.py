"""A backup file: a ZIP of each table's rows, in the text form of COPY, and a manifest.

It holds no SQL. The migrations that it names make the schema, so it fits any version of PostgreSQL and any account.
"""

import contextlib
import os
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from datetime import datetime
from pathlib import Path
from typing import Literal

from pydantic import AwareDatetime, BaseModel

from csms.common.data_dir import sync_folder
from csms.common.errors import Failure

_MANIFEST = "fairamp-backup.json"
_MAX_MANIFEST_BYTES = 2**20

# Whatever the database's own defaults are.
SESSION_SQL = """set local datestyle = iso; set local intervalstyle = postgres; set local extra_float_digits = 1;
                 set local statement_timeout = 0; set local idle_in_transaction_session_timeout = 0"""

OnProgress = Callable[[str, int], None]  # a table, and its bytes so far


class ArchivedTable(BaseModel):
    columns: list[str]
    rows: int


class BackupManifest(BaseModel):
    format: Literal[1] = 1
    release: str
    provider_id: str
    taken_at: AwareDatetime
    while_serving: bool
    migrations: list[str]
    tables: dict[str, ArchivedTable]
    sequences: dict[str, int]


def member_name(table: str) -> str:
    return f"tables/{table}.tsv"


def stamp(at: datetime) -> str:
    return f"{at:%Y%m%dT%H%M%SZ}"


@contextlib.contextmanager
def create_archive(file: Path) -> Iterator[zipfile.ZipFile]:
    """It appears whole and on the disk, or not at all. Only its owner can read it."""
    if file.exists() and not _is_backup(file):
        raise Failure(f"{file} exists and is not a backup, so it is not replaced")
    try:
        with tempfile.NamedTemporaryFile(dir=file.parent, prefix=f".{file.name}.", delete=False) as draft:
            try:
                with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                    yield archive
                draft.flush()
                os.fsync(draft.fileno())
                Path(draft.name).replace(file)
            finally:
                Path(draft.name).unlink(missing_ok=True)
        sync_folder(file.parent)
    except OSError as error:
        raise Failure(f"cannot write {file}: {error.strerror or error}") from None


def write_manifest(archive: zipfile.ZipFile, manifest: BackupManifest) -> None:
    archive.writestr(_MANIFEST, manifest.model_dump_json(indent=1))


@contextlib.contextmanager
def open_archive(file: Path) -> Iterator[tuple[zipfile.ZipFile, BackupManifest]]:
    """Damage shows as the tables are read, by their checksums."""
    with contextlib.ExitStack() as stack:
        try:
            archive = stack.enter_context(zipfile.ZipFile(file))
            with archive.open(_MANIFEST) as text:
                manifest = BackupManifest.model_validate_json(text.read(_MAX_MANIFEST_BYTES))
            for table in manifest.tables:
                archive.open(member_name(table)).close()
        except OSError as error:
            raise Failure(f"cannot read {file}: {error.strerror}") from None
        except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, RuntimeError, EOFError):
            raise Failure(f"{file} is not a whole backup of fairamp, or is from a newer release") from None
        try:
            yield archive, manifest
        except (zipfile.BadZipFile, zlib.error, EOFError) as error:
            raise Failure(f"{file} is damaged, and nothing was changed: {error}") from None


def _is_backup(file: Path) -> bool:
    with contextlib.suppress(Failure):
        if file.is_file():
            with open_archive(file):
                return True
    return False
