"""`csms backup`."""

import json
from pathlib import Path
from typing import Any

import click

from csms.cli.output.tables import render
from csms.cli.parameters import json_option
from csms.cli.remote import example
from csms.cli.storage import copying, storage_options, storage_settings


def command() -> click.Command:
    file = click.Argument(["file"], type=click.Path(path_type=Path, readable=False), required=False)
    decrypt = click.Option(
        ["--decrypt"],
        type=click.Path(path_type=Path, readable=False),
        metavar="BACKUP",
        help="Instead, copy this backup to FILE with its keys in plain text, for going back to release 0.1.0.",
    )
    return click.Command(
        "backup",
        callback=_run,
        params=[file, decrypt, *storage_options(), json_option()],
        help="Save the whole database in one file, whether the server is running or not.\n\n"
        "It holds cards, PINs and personal details, so only you can read it. "
        "secret.key is not in it; keep a copy of that too.\n\n"
        "FILE: A file, or a folder to put a dated one in; by default backups/ in the data directory.",
        epilog=example("csms backup /mnt/backups"),
    )


def _run(file: Path | None, *, decrypt: Path | None, as_json: bool, **values: Any) -> None:
    from csms.maintenance.backup.commands import back_up_to, decrypt_backup

    if decrypt and not file:
        raise click.UsageError("--decrypt needs a FILE to write.")
    settings = storage_settings(values)
    with copying() as progress:
        result = decrypt_backup(settings, decrypt, file) if decrypt and file else back_up_to(settings, file, progress)
    click.echo(json.dumps(result) if as_json else render(result))
