"""Backing up and restoring the database that the settings name: the private cluster, or an outside one."""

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
from csms.maintenance.backup.archive import BackupManifest, OnProgress, open_archive, stamp
from csms.maintenance.backup.create import back_up
from csms.maintenance.backup.plain_copy import write_plain_copy
from csms.maintenance.backup.restore import check_restorable, restore
from csms.settings import Settings


def back_up_to(settings: Settings, target: Path | None, progress: OnProgress) -> dict[str, object]:
    data_dir = DataDir(settings.data_dir)
    with _database(settings, data_dir) as url:
        if target is None:
            _require_owner(data_dir)
            try:
                (target := data_dir.backups).mkdir(mode=0o700, exist_ok=True)
            except OSError as error:
                raise Failure(f"cannot write {data_dir.backups}: {error.strerror}; name another file") from None
        file = target / f"fairamp-{stamp(Clock().now())}.zip" if target.is_dir() else target
        manifest = asyncio.run(back_up(url, file, progress))
    where = f"{data_dir.secret_key}" if data_dir.secret_key.exists() else "the server's secret.key"
    return {
        "file": str(file),
        "bytes": file.stat().st_size,
        **_described(manifest, settings),
        "also_keep": f"a copy of {where}, in another place",
    }


def decrypt_backup(settings: Settings, backup: Path, target: Path) -> dict[str, object]:
    write_plain_copy(backup, target, DataDir(settings.data_dir).secret_key)
    return {"file": str(target), "bytes": target.stat().st_size}


def restore_from(
    settings: Settings, file: Path, progress: OnProgress, *, replace: bool, move: bool
) -> dict[str, object]:
    data_dir, now, former = DataDir(settings.data_dir), Clock().now(), None
    keys = read_keys(data_dir.secret_key)
    with open_archive(file) as (archive, manifest):
        check_restorable(manifest, now, move=move)
        if settings.database_url:
            url = settings.database_url.get_secret_value()
            restored = asyncio.run(restore(url, archive, manifest, now, progress, move=move))
            lost = asyncio.run(_unreadable(url, keys))
        else:
            _require_owner(data_dir)
            with data_dir.locked():
                finish_replacing(data_dir.cluster)
                if data_dir.cluster.exists() and not replace:
                    raise Failure(f"{data_dir.path} already holds a database; give --replace, which sets it aside")
                with replacement(data_dir.cluster) as draft, private_cluster(draft, settings.postgres_bin) as url:
                    restored = asyncio.run(restore(url, archive, manifest, now, progress, move=move))
                    lost = asyncio.run(_unreadable(url, keys))
                former = finish_replacing(data_dir.cluster)
    return {
        **_described(manifest, settings),
        "former_database": former and str(former),
        **restored._asdict(),
        "secret_key_missing": str(lost_key_advice(lost, data_dir.secret_key)) if lost else None,
    }


async def _unreadable(url: str, keys: list[bytes]) -> list[Message]:
    async with connect(url, purpose="restore") as db:
        return await undecryptable_secrets(db, keys)


@contextlib.contextmanager
def _database(settings: Settings, data_dir: DataDir) -> Iterator[str]:
    if settings.database_url:
        yield settings.database_url.get_secret_value()
    elif url := running_url(data_dir.cluster):
        yield url
    elif not data_dir.cluster.exists():
        raise Failure(f"there is no database in {data_dir.path}; set CSMS_DATA_DIR or CSMS_DATABASE_URL")
    else:
        _require_owner(data_dir)
        with data_dir.locked(), private_cluster(data_dir.cluster, settings.postgres_bin) as url:
            yield url


def _require_owner(data_dir: DataDir) -> None:
    """What root made there, the server's own account could not use."""
    with contextlib.suppress(OSError, KeyError):
        if data_dir.path.stat().st_uid != os.geteuid():
            owner = data_dir.path.owner()
            raise Failure(f"{data_dir.path} belongs to {owner}; run this as that user, as with sudo -u {owner}")


def _described(manifest: BackupManifest, settings: Settings) -> dict[str, object]:
    return {
        "provider": manifest.provider_id,
        "database": "the one at the database URL" if settings.database_url else str(DataDir(settings.data_dir).cluster),
        "taken_at": manifest.model_dump(mode="json")["taken_at"],
        "rows": sum(table.rows for table in manifest.tables.values()),
    }
