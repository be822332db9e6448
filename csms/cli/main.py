"""The `csms` command: builds the tree of commands, runs one, and turns a failure into an exit code."""

import importlib
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import click

from csms.cli import local, offline
from csms.cli.help_groups import SUMMARIES, TASKS, example
from csms.cli.manifest import manifest
from csms.cli.remote import remote_command
from csms.common.errors import BadFile, Failure, Invalid
from csms.common.text import printable

Builders = dict[str, Callable[[], click.Command]]

_EVERYDAY_VERBS = (
    *("add", "grant", "list", "show", "set", "import", "remove", "revoke", "block", "unblock", "start", "stop"),
    *("invite", "join", "check", "watch", "explain", "pay", "close", "attempts", "adopt", "log", "reset", "unlock"),
    *("disable", "enable", "replace", "retire"),
)


class _LazyGroup(click.Group):
    """A group that builds only the command that is asked for, and lists its commands in the order given."""

    def __init__(self, name: str, builders: Builders, **options: Any) -> None:
        super().__init__(name, **options)
        self._builders = builders

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*self._builders]

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """List each command with its whole first sentence, which click would cut short."""
        with formatter.section("Commands"):
            formatter.write_dl([(name, build().get_short_help_str(200)) for name, build in self._builders.items()])

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(ctx, args)
        if command and not ctx.resilient_parsing:
            _refuse_repeated_flags(click.Context(command, parent=ctx, info_name=name), rest)
        return name, command, rest

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return self._builders[cmd_name]() if cmd_name in self._builders else None


class _RootGroup(_LazyGroup):
    """The top group, whose help lists the commands by task."""

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, SUMMARIES))
        for task, summaries in TASKS.items():
            with formatter.section(task):
                formatter.write_dl([(word.ljust(width), summary) for word, summary in summaries.items()])


def _refuse_repeated_flags(ctx: click.Context, args: list[str]) -> None:
    """Refuse a flag that takes one value and is given twice. Click would silently keep the last."""
    _, _, given = ctx.command.make_parser(ctx).parse_args([*args])
    for option in dict.fromkeys(given):
        is_harmless = not isinstance(option, click.Option) or (option.is_flag and not option.secondary_opts)
        if not is_harmless and not option.multiple and given.count(option) > 1:
            flags = " or ".join([option.opts[0], *option.secondary_opts])
            raise click.UsageError(f"{flags} is given more than once, and takes one value.", ctx)


def _offline_command(module: str) -> click.Command:
    command: click.Command = importlib.import_module(f"{offline.__name__}.{module}").command
    return command


def _builders() -> Builders:
    """Return a builder for each command, by its words. An offline command replaces a remote one of the same name."""
    builders: Builders = {words: partial(remote_command, words, spec) for words, spec in manifest()["commands"].items()}
    for file in Path(offline.__file__).parent.glob("[a-z]*.py"):
        builders[file.stem.replace("_", " ")] = partial(_offline_command, file.stem)
    return builders | {"demo": lambda: local.demo, "serve": lambda: local.serve, "completion": lambda: local.completion}


def _help_order(words: str) -> tuple[int, str]:
    """Sort the everyday verbs first, and the others alphabetically."""
    verb = words.partition(" ")[2]
    return _EVERYDAY_VERBS.index(verb) if verb in _EVERYDAY_VERBS else len(_EVERYDAY_VERBS), verb


def root() -> click.Group:
    """Build the `csms` group. A first word is either a command, as `status`, or a group of verbs, as `site`."""
    verbs: dict[str, Builders] = {noun: {} for noun in SUMMARIES}
    for words in sorted(builders := _builders(), key=_help_order):
        noun, _, verb = words.partition(" ")
        verbs[noun][verb] = builders[words]
    group = _RootGroup(
        "csms",
        {noun: builders.get(noun) or partial(_LazyGroup, noun, verbs[noun], help=SUMMARIES[noun]) for noun in verbs},
        help="Run and manage fairamp, a central system for electric car chargers.\n\n"
        "The commands find a server on this machine through its data directory, which CSMS_DATA_DIR can name. "
        "For a server on another machine, set CSMS_URL and CSMS_API_KEY.",
        epilog=example("csms site add yard --limit-amps 63", "csms charger add CP1 --site yard", "csms status"),
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
    )
    return click.version_option(package_name="fairamp", message="fairamp %(version)s")(group)


def main() -> None:
    """Run the command line. It exits with 1 after a failure, 2 after wrong usage, and 130 after Ctrl-C."""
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
    except BadFile as failure:
        _fail(*str(failure).split("\n"), exit_code=1)
    except Failure as failure:
        _fail(str(failure), exit_code=2 if isinstance(failure, Invalid) else 1)


def _fail(*lines: str, exit_code: int) -> NoReturn:
    for line in lines:
        click.echo(f"csms: {printable(line)}", err=True)
    sys.exit(exit_code)
