"""What `csms backup` and `csms restore` do to the database that the settings name: private or external."""

import asyncio
import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from csms.common.clock import Clock
from csms.common.data_dir import DataDir
from csms.common.errors import Failure
from csms.common.messages import Message
from csms.db.embedded.cluster import private_cluster, running_url
from csms.db.embedded.replacing import finish_replacing, replacement
from csms.db.pool import connect
from csms.db.secrets.vault import lost_key_advice, read_keys, undecryptable_secrets
from csms.maintenance.backup.archive import BackupManifest, OnProgress, open_archive
from csms.maintenance.backup.create import back_up
from csms.maintenance.backup.plain_copy import write_plain_copy
from csms.maintenance.backup.restore import RestoreResult, check_restorable, restore
from csms.settings import Settings


def back_up_to(settings: Settings, target: Path | None, progress: OnProgress) -> dict[str, object]:
    """Back up to a file or into a folder, by default in the data directory. Return what the command prints."""
    data_dir = DataDir(settings.data_dir)
    with _database_url(settings, data_dir) as url:
        if target is None:
            _require_owner(data_dir)
            try:
                (target := data_dir.backups).mkdir(mode=0o700, exist_ok=True)
            except OSError as error:
                raise Failure("backup-folder-unwritable", path=data_dir.backups, reason=error.strerror) from None
        file = target / f"fairamp-{Clock().now():%Y%m%dT%H%M%SZ}.zip" if target.is_dir() else target
        manifest = asyncio.run(back_up(url, file, progress))
    key_file = data_dir.secret_key if data_dir.secret_key.exists() else "the server's secret.key"
    advice = f"a copy of {key_file}, in another place"
    return {"file": str(file), "bytes": file.stat().st_size, **_summary(manifest, settings), "also_keep": advice}


def decrypt_backup(settings: Settings, backup: Path, target: Path) -> dict[str, object]:
    """Copy a backup with its secrets decrypted. Return what the command prints."""
    write_plain_copy(backup, target, DataDir(settings.data_dir).secret_key)
    return {"file": str(target), "bytes": target.stat().st_size}


def restore_from(
    settings: Settings, file: Path, progress: OnProgress, *, replace: bool, move: bool
) -> dict[str, object]:
    """Restore a backup. Return what the command prints, which names any secrets that our key cannot decrypt."""
    data_dir, now, former = DataDir(settings.data_dir), Clock().now(), None
    keys = read_keys(data_dir.secret_key)

    async def restore_into(url: str) -> tuple[RestoreResult, list[Message]]:
        restored = await restore(url, archive, manifest, now, progress, move=move)
        async with connect(url, purpose="restore") as db:
            return restored, await undecryptable_secrets(db, keys)

    with open_archive(file) as (archive, manifest):
        check_restorable(manifest, now, move=move)
        if settings.database_url:
            restored, lost = asyncio.run(restore_into(settings.database_url.get_secret_value()))
        else:
            _require_owner(data_dir)
            with data_dir.locked():
                finish_replacing(data_dir.cluster)
                if data_dir.cluster.exists() and not replace:
                    raise Failure("restore-needs-replace", path=data_dir.path)
                with replacement(data_dir.cluster) as draft, private_cluster(draft, settings.postgres_bin) as url:
                    restored, lost = asyncio.run(restore_into(url))
                former = finish_replacing(data_dir.cluster)
    return {
        **_summary(manifest, settings),
        "former_database": former and str(former),
        **restored._asdict(),
        "secret_key_missing": str(lost_key_advice(lost, data_dir.secret_key)) if lost else None,
    }


@contextlib.contextmanager
def _database_url(settings: Settings, data_dir: DataDir) -> Iterator[str]:
    """Give the database's URL. A private database that is not running is started for the time."""
    if settings.database_url:
        yield settings.database_url.get_secret_value()
    elif url := running_url(data_dir.cluster):
        yield url
    elif not data_dir.cluster.exists():
        raise Failure("backup-no-database", path=data_dir.path)
    else:
        _require_owner(data_dir)
        with data_dir.locked(), private_cluster(data_dir.cluster, settings.postgres_bin) as url:
            yield url


def _require_owner(data_dir: DataDir) -> None:
    """Refuse any user but the data directory's owner. The server could not use files that root made there."""
    with contextlib.suppress(OSError, KeyError):
        if data_dir.path.stat().st_uid != os.geteuid():
            raise Failure("data-dir-of-other-user", path=data_dir.path, owner=data_dir.path.owner())


def _summary(manifest: BackupManifest, settings: Settings) -> dict[str, object]:
    return {
        "provider": manifest.provider_id,
        "database": "the one at the database URL" if settings.database_url else str(DataDir(settings.data_dir).cluster),
        "taken_at": manifest.model_dump(mode="json")["taken_at"],
        "rows": sum(table.rows for table in manifest.tables.values()),
    }
