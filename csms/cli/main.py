"""The `csms` command: its tree of commands, and its exit codes."""

import functools
import importlib
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NoReturn

import click

from csms.cli import offline
from csms.cli.help_groups import SUMMARIES, TASKS
from csms.cli.local import completion_command, demo_command, serve_command
from csms.cli.manifest import manifest
from csms.cli.remote import example, remote_command
from csms.common.errors import BadFile, Failure, Invalid
from csms.common.text import printable

Builders = Mapping[str, Callable[[], click.Command]]

_EVERYDAY_VERBS = (
    *("add", "grant", "list", "show", "set", "import", "remove", "revoke", "block", "unblock", "start", "stop"),
    *("invite", "join", "check", "watch", "explain", "pay", "close", "attempts", "adopt", "log", "reset", "unlock"),
    *("disable", "enable", "replace", "retire"),
)


class _LazyGroup(click.Group):
    """Builds only the command that is asked for, and lists them in the order given."""

    def __init__(self, name: str, builders: Builders, **options: Any) -> None:
        super().__init__(name, **options)
        self._builders = builders

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*self._builders]

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Each one's first sentence is wrapped, where click would cut it short."""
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


class _Root(_LazyGroup):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, SUMMARIES))
        for task, summaries in TASKS.items():
            with formatter.section(task):
                formatter.write_dl([(word.ljust(width), summary) for word, summary in summaries.items()])


def _refuse_repeated_flags(ctx: click.Context, args: list[str]) -> None:
    """Of a flag that takes one value, click would silently keep the last."""
    _, _, given = ctx.command.make_parser(ctx).parse_args([*args])
    for option in dict.fromkeys(given):
        is_harmless = not isinstance(option, click.Option) or (option.is_flag and not option.secondary_opts)
        if not is_harmless and not option.multiple and given.count(option) > 1:
            flags = " or ".join([option.opts[0], *option.secondary_opts])
            raise click.UsageError(f"{flags} is given more than once, and takes one value.", ctx)


def _offline_command(module: str) -> click.Command:
    command: click.Command = importlib.import_module(f"{offline.__name__}.{module}").command()
    return command


def _commands() -> Builders:
    """By their words. The everyday verbs come first, and the others follow by the alphabet."""
    builders: dict[str, Callable[[], click.Command]] = {
        words: functools.partial(remote_command, words, spec) for words, spec in manifest()["commands"].items()
    }
    for file in sorted(Path(offline.__file__).parent.glob("[a-z]*.py")):
        builders[file.stem.replace("_", " ")] = functools.partial(_offline_command, file.stem)
    return dict(sorted(builders.items(), key=lambda item: _place(item[0].partition(" ")[2])))


def _place(verb: str) -> tuple[int, str]:
    return _EVERYDAY_VERBS.index(verb) if verb in _EVERYDAY_VERBS else len(_EVERYDAY_VERBS), verb


def root() -> click.Group:
    commands = {**_commands(), "demo": demo_command, "serve": serve_command, "completion": completion_command}
    verbs: dict[str, dict[str, Callable[[], click.Command]]] = {word: {} for word in SUMMARIES}
    for words, build in commands.items():
        noun, _, verb = words.partition(" ")
        verbs[noun][verb] = build
    group = _Root(
        "csms",
        {
            word: verbs[word].get("") or functools.partial(_LazyGroup, word, verbs[word], help=summary)
            for word, summary in SUMMARIES.items()
        },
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
