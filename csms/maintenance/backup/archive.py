"""A backup file: a ZIP of each table's rows, in the text form of COPY, and a manifest.

It holds no SQL. The migrations that it names make the schema, so it fits any version of PostgreSQL and any account.
"""

import contextlib
import os
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal

from pydantic import AwareDatetime, BaseModel

from csms.common.data_dir import sync_folder
from csms.common.errors import Failure

_MANIFEST = "fairamp-backup.json"
_MAX_MANIFEST_BYTES = 2**20

# Makes COPY read and write the same text, with no time limit, whatever the database's own defaults are.
SESSION_SQL = """set local datestyle = iso; set local intervalstyle = postgres; set local extra_float_digits = 1;
                 set local statement_timeout = 0; set local idle_in_transaction_session_timeout = 0"""

OnProgress = Callable[[str, int], None]  # called with a table's name, and how many of its bytes are copied


class ArchivedTable(BaseModel):
    """The columns and the number of rows of a table in a backup."""

    columns: list[str]
    rows: int


class BackupManifest(BaseModel):
    """What a backup holds, and where and when it was taken."""

    format: Literal[1] = 1
    release: str
    provider_id: str
    taken_at: AwareDatetime
    while_serving: bool
    migrations: list[str]
    tables: dict[str, ArchivedTable]
    sequences: dict[str, int]


def member_name(table: str) -> str:
    """Return the name of a table's file in the ZIP."""
    return f"tables/{table}.tsv"


@contextlib.contextmanager
def create_archive(file: Path) -> Iterator[zipfile.ZipFile]:
    """Give a new backup file to write. It reaches the disk whole or not at all, and only its owner can read it."""
    if file.exists() and not (file.is_file() and _is_backup(file)):
        raise Failure("backup-file-in-the-way", file=file)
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
        raise Failure("backup-unwritable", file=file, reason=error.strerror or error) from None


def write_manifest(archive: zipfile.ZipFile, manifest: BackupManifest) -> None:
    """Add the manifest, which completes a backup."""
    archive.writestr(_MANIFEST, manifest.model_dump_json(indent=1))


@contextlib.contextmanager
def open_archive(file: Path) -> Iterator[tuple[zipfile.ZipFile, BackupManifest]]:
    """Give a backup file and its manifest. Checksums reveal damage only when the tables are read."""
    with contextlib.ExitStack() as stack:
        try:
            archive = stack.enter_context(zipfile.ZipFile(file))
            with archive.open(_MANIFEST) as text:
                manifest = BackupManifest.model_validate_json(text.read(_MAX_MANIFEST_BYTES))
            for table in manifest.tables:
                archive.open(member_name(table)).close()
        except OSError as error:
            raise Failure("backup-unreadable", file=file, reason=error.strerror) from None
        except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, RuntimeError, EOFError):
            raise Failure("not-a-whole-backup", file=file) from None
        try:
            yield archive, manifest
        except (zipfile.BadZipFile, zlib.error, EOFError) as error:
            raise Failure("backup-damaged", file=file, reason=error) from None


def _is_backup(file: Path) -> bool:
    with contextlib.suppress(Failure), open_archive(file):
        return True
    return False
