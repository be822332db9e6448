"""`csms backup`: saves the database in one file."""

import json
from pathlib import Path
from typing import Any

import click

from csms.cli.help_groups import example
from csms.cli.output.tables import render
from csms.cli.parameters import JSON_OPTION
from csms.cli.storage import STORAGE_OPTIONS, copying, storage_settings

_PATH = click.Path(path_type=Path, readable=False)
_FILE_HELP = "The file to write, or a folder for a file with the date. By default, backups/ in the data directory."
_DECRYPT_HELP = "Make no new backup. Copy this one to FILE with its keys in plain text, to go back to release 0.1.0."
_FILE = click.Argument(["file"], type=_PATH, required=False, help=_FILE_HELP)
_DECRYPT = click.Option(["--decrypt"], type=_PATH, metavar="BACKUP", help=_DECRYPT_HELP)


@click.command(
    "backup", params=[_FILE, _DECRYPT, *STORAGE_OPTIONS, JSON_OPTION], epilog=example("csms backup /mnt/backups")
)
def command(file: Path | None, *, decrypt: Path | None, as_json: bool, **flags: Any) -> None:
    """Save the whole database in one file, whether the server is running or not.

    The file holds cards, PINs and personal details, so only you are allowed to read it. It does not hold secret.key.
    Keep a copy of that file too.
    """
    from csms.maintenance.backup.commands import back_up_to, decrypt_backup

    if decrypt and not file:
        raise click.UsageError("--decrypt needs a FILE to write.")
    settings = storage_settings(flags)
    with copying() as progress:
        result = decrypt_backup(settings, decrypt, file) if decrypt and file else back_up_to(settings, file, progress)
    click.echo(json.dumps(result) if as_json else render(result))
