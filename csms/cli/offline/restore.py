"""`csms restore`."""

import json
from pathlib import Path
from typing import Any

import click

from csms.cli.output.tables import render
from csms.cli.parameters import json_option
from csms.cli.remote import example
from csms.cli.storage import copying, storage_options, storage_settings

_LOST = """
Whatever happened after the backup is gone: block cards, revoke keys and erase drivers again where you had.
Invoices go on in a new series of numbers."""
_PEERS = """
Start the server, and before you pay or credit anything, bring the books into line with each peer's:
  csms peer export {provider} --out books.json    # at the peer, which sends you the file
  csms peer recover PEER --file books.json    # here; try it with --dry-run"""


def command() -> click.Command:
    return click.Command(
        "restore",
        callback=_run,
        params=[
            click.Argument(["file"], type=click.Path(path_type=Path, readable=False)),
            click.Option(["--replace"], is_flag=True, help="Set the data directory's present database aside."),
            click.Option(
                ["--move"], is_flag=True, help="No server has run since the backup, so all numbers go on without a gap."
            ),
            *storage_options(),
            json_option(),
        ],
        help="Make a database from a backup, with the server stopped.\n\n"
        "A private one is made by the newest PostgreSQL that is installed, and an outside one must be empty. "
        "If it fails, nothing has changed.\n\n"
        "FILE: What csms backup wrote.",
        epilog=example("csms restore fairamp-20270131T020000Z.zip --replace"),
    )


def _run(file: Path, *, replace: bool, move: bool, as_json: bool, **values: Any) -> None:
    from csms.maintenance.backup.commands import restore_from

    with copying() as progress:
        result = restore_from(storage_settings(values), file, progress, replace=replace, move=move)
    if as_json:
        click.echo(json.dumps(result))
        return
    advice = [] if move else [_LOST]
    if result["peers_to_recover"]:
        advice.append(_PEERS.format(provider=result["provider"]))
    click.echo("\n".join([render({name: value for name, value in result.items() if value}), *advice]))
