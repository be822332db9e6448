"""`csms backup`."""

import json
from pathlib import Path
from typing import Any

import click

from csms.cli.parameters import json_option
from csms.cli.remote import example
from csms.cli.storage import copying, storage_options, storage_settings
from csms.cli.tables import render


def command() -> click.Command:
    file = click.Argument(["file"], type=click.Path(path_type=Path, readable=False), required=False)
    return click.Command(
        "backup",
        callback=_run,
        params=[file, *storage_options(), json_option()],
        help="Save the whole database in one file, whether the server is running or not.\n\n"
        "It holds keys and personal details, so only you can read it.\n\n"
        "FILE: A file, or a folder to put a dated one in; by default backups/ in the data directory.",
        epilog=example("csms backup /mnt/backups"),
    )


def _run(file: Path | None, *, as_json: bool, **values: Any) -> None:
    from csms.upkeep.places import back_up_to

    with copying() as progress:
        result = back_up_to(storage_settings(values), file, progress)
    click.echo(json.dumps(result) if as_json else render(result))
