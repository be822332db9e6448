"""`csms backup`: saves the database in one file."""

import json
from pathlib import Path
from typing import Any

import click

from csms.cli.help_groups import example
from csms.cli.output.tables import render
from csms.cli.parameters import json_option
from csms.cli.storage import copying, storage_options, storage_settings


def command() -> click.Command:
    """Build the command."""
    path = click.Path(path_type=Path, readable=False)
    file_help = "The file to write, or a folder for a file with the date. By default, backups/ in the data directory."
    decrypt_help = "Make no new backup. Copy this one to FILE with its keys in plain text, to go back to release 0.1.0."
    file = click.Argument(["file"], type=path, required=False, help=file_help)
    decrypt = click.Option(["--decrypt"], type=path, metavar="BACKUP", help=decrypt_help)
    return click.Command(
        "backup",
        callback=_run,
        params=[file, decrypt, *storage_options(), json_option()],
        help="Save the whole database in one file, whether the server is running or not.\n\n"
        "The file holds cards, PINs and personal details, so only you are allowed to read it. "
        "It does not hold secret.key. Keep a copy of that file too.",
        epilog=example("csms backup /mnt/backups"),
    )


def _run(file: Path | None, *, decrypt: Path | None, as_json: bool, **flags: Any) -> None:
    from csms.maintenance.backup.commands import back_up_to, decrypt_backup

    if decrypt and not file:
        raise click.UsageError("--decrypt needs a FILE to write.")
    settings = storage_settings(flags)
    with copying() as progress:
        result = decrypt_backup(settings, decrypt, file) if decrypt and file else back_up_to(settings, file, progress)
    click.echo(json.dumps(result) if as_json else render(result))
