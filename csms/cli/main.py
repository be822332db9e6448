"""The `csms` command: its tree of commands, and its exit codes."""

import functools
import importlib
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NoReturn

import click

from csms.cli import offline
from csms.cli.local import completion_command, demo_command, serve_command
from csms.cli.manifest import manifest
from csms.cli.remote import example, remote_command
from csms.errors import BadFile, Failure, Invalid
from csms.text import printable

Builders = Mapping[str, Callable[[], click.Command]]

NOUNS = {
    "site": "Supplies that chargers share.",
    "circuit": "Fuses below a site's supply.",
    "meter": "Meters of a building's own load.",
    "feeder": "Capacity that several sites share.",
    "broadcast": "The rate at which cars on a feeder may start.",
    "charger": "Chargers, and calls to them.",
    "driver": "The people who are billed.",
    "group": "Groups of drivers.",
    "token": "Cards, and whatever else starts charging.",
    "priority": "Emergency vehicles.",
    "bay": "Connectors that are kept for a group.",
    "tariff": "Prices.",
    "session": "Charging sessions.",
    "reservation": "Connectors that are kept for someone.",
    "file": "Firmware, and chargers' logs.",
    "job": "Firmware updates, log uploads and scheduled resets.",
    "ca": "Our certificate authority.",
    "peer": "Other providers to roam with.",
    "roam": "Our drivers at a charger that they have scanned.",
    "invoice": "Invoices to and from peers.",
    "bill": "What each charging session cost.",
    "month": "Closing the books.",
    "ledger": "Every entry in the books.",
    "provider": "Our own legal name and address.",
    "alert": "What needs attention.",
    "event": "What has happened.",
    "webhook": "Events, posted to other programs.",
    "email": "Email to users and drivers.",
    "user": "People who sign in to the dashboard.",
    "key": "API keys, for programs.",
    "audit": "Who changed what.",
}
_EVERYDAY_VERBS = ("add", "list", "show", "set")


class _LazyGroup(click.Group):
    """Builds only the command that is asked for, and lists them in the order given."""

    def __init__(self, name: str, builders: Builders, **options: Any) -> None:
        super().__init__(name, **options)
        self._builders = builders

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*self._builders]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return self._builders[cmd_name]() if cmd_name in self._builders else None


def _offline_command(module: str) -> click.Command:
    command: click.Command = importlib.import_module(f"{offline.__name__}.{module}").command()
    return command


def _commands() -> Builders:
    """By their words. The everyday verbs come first."""
    builders: dict[str, Callable[[], click.Command]] = {
        words: functools.partial(remote_command, words, spec) for words, spec in manifest()["commands"].items()
    }
    for file in sorted(Path(offline.__file__).parent.glob("[a-z]*.py")):
        builders[file.stem.replace("_", " ")] = functools.partial(_offline_command, file.stem)
    return dict(sorted(builders.items(), key=lambda item: item[0].partition(" ")[2] not in _EVERYDAY_VERBS))


def root() -> click.Group:
    commands = _commands()
    verbs = {
        noun: {words.split()[1]: build for words, build in commands.items() if words.startswith(f"{noun} ")}
        for noun in NOUNS
    }
    builders: Builders = {
        "demo": demo_command,
        "serve": serve_command,
        "status": commands["status"],
        **{noun: functools.partial(_LazyGroup, noun, verbs[noun], help=NOUNS[noun]) for noun in NOUNS if verbs[noun]},
        **{words: build for words, build in commands.items() if " " not in words},
        "completion": completion_command,
    }
    group = _LazyGroup(
        "csms",
        builders,
        help="fairamp's central system for chargers.\n\n"
        "Commands find the server through CSMS_DATA_DIR, or through CSMS_URL and CSMS_API_KEY.",
        epilog=example("csms site add yard --limit-amps 63", "csms charger add CP1 --site yard", "csms status"),
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
    )
    return click.version_option(package_name="fairamp", message="fairamp %(version)s")(group)


def main() -> None:
    try:
        sys.exit(root().main(prog_name="csms", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        sys.exit(2)
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "csms"
        _fail(f"{' '.join(error.format_message().split())} See: {command} --help", exit_code=2)
    except click.Abort:
        _fail("interrupted", exit_code=130)
    except BadFile as faults:
        _fail(*str(faults).split("\n"), exit_code=1)
    except Failure as failure:
        _fail(str(failure), exit_code=2 if isinstance(failure, Invalid) else 1)


def _fail(*lines: str, exit_code: int) -> NoReturn:
    for line in lines:
        click.echo(f"csms: {printable(line)}", err=True)
    sys.exit(exit_code)
