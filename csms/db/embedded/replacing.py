"""Putting a new cluster in the place of the old one. Wherever that is interrupted, one of them is whole and in use."""

import contextlib
import shutil
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from csms.common.data_dir import sync_folder
from csms.db.embedded.orphans import stop_orphan


@contextlib.contextmanager
def replacement(folder: Path) -> Iterator[Path]:
    """Give the folder in which to make the new cluster. If the block ends well, `finish_replacing` will use it."""
    draft = _draft(folder)
    _discard(draft)
    try:
        yield draft
        draft.rename(_finished(folder))
        sync_folder(folder.parent)
        draft.with_suffix(".log").unlink(missing_ok=True)
    finally:
        _discard(draft)


def finish_replacing(folder: Path) -> Path | None:
    """Put a finished replacement in place, if there is one. Return where the old cluster was moved to, if any."""
    _discard(_draft(folder))  # of a restore that was killed
    if not _finished(folder).exists():
        return None
    former = None
    if folder.exists():
        stop_orphan(folder)
        former = folder.rename(folder.with_name(f"{folder.name}-until-{datetime.now(UTC):%Y%m%dT%H%M%SZ}"))
    _finished(folder).rename(folder)
    sync_folder(folder.parent)
    return former


def _draft(folder: Path) -> Path:
    return folder.with_name(f"{folder.name}-draft")


def _finished(folder: Path) -> Path:
    return folder.with_name(f"{folder.name}-restored")


def _discard(draft: Path) -> None:
    stop_orphan(draft)
    shutil.rmtree(draft, ignore_errors=True)
