"""`csms restore`: makes a database from a backup, and says what to do next."""

import json
from pathlib import Path
from typing import Any

import click

from csms.cli.help_groups import example
from csms.cli.output.tables import render
from csms.cli.parameters import JSON_OPTION
from csms.cli.storage import STORAGE_OPTIONS, copying, storage_settings

_LOST_CHANGES_ADVICE = """
Whatever happened after the backup is gone: block cards, revoke keys and erase drivers again where you had.
Invoices go on in a new series of numbers."""
_PEER_RECOVERY_ADVICE = """
Start the server, and before you pay or credit anything, bring the books into line with each peer's:
  csms peer export {provider} --out books.json    # at the peer, which sends you the file
  csms peer recover PEER --file books.json    # here; try it with --dry-run
An OCPI peer has no such file: run csms peer check, csms peer reconcile, and then csms peer recover without --file."""
_PATH = click.Path(path_type=Path, readable=False)
_MOVE_HELP = "Say that no server has run since the backup. All numbering then continues without a gap."
_FILE = click.Argument(["file"], type=_PATH, help="The file that csms backup wrote.")
_REPLACE = click.Option(["--replace"], is_flag=True, help="Set aside the database that is in the data directory.")
_MOVE = click.Option(["--move"], is_flag=True, help=_MOVE_HELP)


@click.command(
    "restore",
    params=[_FILE, _REPLACE, _MOVE, *STORAGE_OPTIONS, JSON_OPTION],
    epilog=example("csms restore fairamp-20270131T020000Z.zip --replace"),
)
def command(file: Path, *, replace: bool, move: bool, as_json: bool, **flags: Any) -> None:
    """Restore the database from a backup. Stop the server first.

    A private database is made with the newest PostgreSQL that is installed. An external database must be empty. If the
    restore fails, nothing is changed.
    """
    from csms.maintenance.backup.commands import restore_from

    with copying() as progress:
        result = restore_from(storage_settings(flags), file, progress, replace=replace, move=move)
    if as_json:
        click.echo(json.dumps(result))
        return
    advice = [] if move else [_LOST_CHANGES_ADVICE]
    if result["peers_to_recover"]:
        advice.append(_PEER_RECOVERY_ADVICE.format(provider=result["provider"]))
    click.echo("\n".join([render({name: value for name, value in result.items() if value}), *advice]))
