"""Writes the reference pages of the commands and the settings, from what `--help` shows. `make manifest` runs it."""

import inspect
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import click

from csms.admin_modules import OPERATIONS
from csms.cli.help_groups import SUMMARIES, TASKS
from csms.cli.local import serve
from csms.cli.main import root
from csms.operations.declare import Operation
from csms.operations.principal import Role

_NOTICE = "<!-- make manifest writes this page from the help of the commands. Do not edit it. -->"
_COMMANDS_INTRODUCTION = """# Commands

This page lists every command of `csms`. In a terminal, `--help` shows the same text.

The commands find a server on this machine through its [data directory](server.md#the-data-directory).
For a server on another machine, set `CSMS_URL` and `CSMS_API_KEY`.
That key must have the [role](roles.md) that the command needs.
A command for which no role is given can run without a key.
For exit statuses and long lists, see [The command line](api.md#the-command-line).

Every command has these flags:"""
_SETTINGS_INTRODUCTION = """# Settings

This page lists every setting of `csms serve`.
You can give a setting as a flag, as an environment variable, or as a key in a TOML file.
A flag overrides a variable, and a variable overrides the file.
For an example, see [Change a setting](../howto/install.md#change-a-setting)."""

_COMMON_FLAGS = ("--json", "--help")
_OPERATIONS = {f"csms {operation.command}": operation for operation in OPERATIONS}


def pages() -> dict[Path, str]:
    """Return the text of each generated page, by its path."""
    folder, group = Path(__file__).with_name("reference"), root()
    context = group.context_class(group, info_name="csms", **group.context_settings)
    blocks = {"commands.md": _commands_page(context), "settings.md": _settings_page(context)}
    return {folder / name: "\n\n".join([_NOTICE, *each]) + "\n" for name, each in blocks.items()}


def _commands_page(top: click.Context) -> Iterator[str]:
    yield _COMMANDS_INTRODUCTION
    yield _parameter_table(top, [each for each in serve.get_params(top) if _is_common(each)])
    yield "## Commands by task"
    for task, summaries in TASKS.items():
        yield _table([task, "Purpose"], ([f"[`csms {word}`](#csms-{word})", text] for word, text in summaries.items()))
    for context in _subcommands(top):
        yield f"## {context.command_path}"
        if not isinstance(context.command, click.Group):
            yield from _command(context)
            continue
        yield SUMMARIES[context.info_name or ""]
        for verb in _subcommands(context):
            yield f"### {verb.command_path}"
            yield from _command(verb)


def _subcommands(parent: click.Context) -> Iterator[click.Context]:
    """Yield a context for each command of a group, in the order of its help."""
    group = parent.command
    assert isinstance(group, click.Group)
    for name in group.list_commands(parent):
        if command := group.get_command(parent, name):
            yield click.Context(command, parent, name)


def _command(context: click.Context) -> Iterator[str]:
    command, words = context.command, context.command_path
    yield _escape(inspect.cleandoc(command.help or ""))
    yield f"Usage: `{' '.join([words, *command.collect_usage_pieces(context)])}`"
    if words in _OPERATIONS:
        yield _role(_OPERATIONS[words])
    # An argument without help is explained in the command's own text.
    if own := [each for each in command.params if getattr(each, "help", None) and not _is_common(each)]:
        yield _parameter_table(context, own)
    examples = [line.strip() for line in (command.epilog or "").splitlines() if line.startswith("  ")]
    yield "\n".join(["```sh", *examples, "```"])


def _role(operation: Operation) -> str:
    roles = {Role.VIEWER: "`viewer`, `operator`, `finance` or `admin`", Role.ADMIN: "`admin`"}
    sites = "" if operation.scope else ", for all sites"
    also = f" Some fields are for `{operation.or_role}`." if operation.or_role else ""
    return f"Role: {roles.get(operation.role, f'`{operation.role}` or `admin`')}{sites}.{also}"


def _is_common(parameter: click.Parameter) -> bool:
    return any(flag in _COMMON_FLAGS for flag in parameter.opts)


def _parameter_table(context: click.Context, parameters: Iterable[click.Parameter]) -> str:
    rows = []
    for parameter in parameters:
        usage, meaning, default = _describe(context, parameter)
        rows.append([usage, f"{meaning} Default: {default}." if default else meaning])
    return _table(["Argument or flag", "Meaning"], rows)


def _settings_page(context: click.Context) -> Iterator[str]:
    rows = []
    for option in (each for each in serve.params if not _is_common(each)):
        usage, meaning, default = _describe(context, option)
        name = option.name or ""
        if name == "data_dir":  # its default depends on the user
            default = "See [The data directory](server.md#the-data-directory)"
        key = "" if name == "config" else f"`{name}`"  # the file cannot name itself
        rows.append([usage, f"`CSMS_{name.upper()}`", key, default, meaning])
    yield _SETTINGS_INTRODUCTION
    yield _table(["Flag", "Variable", "TOML key", "Default", "Meaning"], rows)


def _describe(context: click.Context, parameter: click.Parameter) -> tuple[str, str, str]:
    """Return how an argument or a flag is written, what it means, and its default, as Markdown."""
    usage, _ = parameter.get_help_record(context) or ("", "")
    # The manifest puts the server's default at the end of the help. Click knows the defaults of the offline commands.
    text, _, default = str(getattr(parameter, "help", "")).partition("  [default: ")
    extra = parameter.get_help_extra(context) if isinstance(parameter, click.Option) else {}
    default = extra.get("default", default.removesuffix("]"))
    meaning = ["Required."] * ("required" in extra) + [_escape(text)]
    if "range" in extra:
        meaning.append(f"Range: `{extra['range']}`.")
    return f"`{usage}`", " ".join(meaning), default and f"`{default}`"


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in [headings, *rows]]
    return "\n".join([lines[0], "|---" * len(headings) + "|", *lines[1:]])


def _escape(text: str) -> str:
    """Escape what Markdown would take for emphasis or HTML, except in code spans."""
    return re.sub(r"(`[^`]*`)|[*<]", lambda match: match[1] or f"\\{match[0]}", text)


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
