"""The commands that call the admin API."""

import functools
import json
from typing import Any

import click

from csms.cli.calling import call, provider_zone
from csms.cli.custom_commands import EXTRAS
from csms.cli.manifest import CommandSpec
from csms.cli.output import money, priority, sites
from csms.cli.output.results import VIEWS, results
from csms.cli.output.tables import ASK_FOR_ZONE, render
from csms.cli.parameters import click_parameter, given_fields, json_option, spelling
from csms.common.errors import Failure, Invalid
from csms.tabular.export import as_csv


def remote_command(words: str, spec: CommandSpec) -> click.Command:
    extra = (EXTRAS | sites.EXTRAS | money.EXTRAS | priority.EXTRAS).get(words)
    to_chargers = spec["path"].startswith("/charger-commands/")
    options = [*(extra.options() if extra else []), json_option()]
    if spec["lists"] and not to_chargers:
        options.append(click.Option(["--csv"], is_flag=True, help="Print CSV that is safe to open in a spreadsheet."))

    def run(*, as_json: bool, csv: bool = False, **values: Any) -> None:
        if as_json and csv:
            raise Invalid("give --json or --csv, not both")
        click.get_current_context().meta[ASK_FOR_ZONE] = functools.cache(provider_zone)
        fields = given_fields(spec["parameters"], values)
        result = extra.run(spec, fields, {**values, "as_json": as_json or csv}) if extra else call(spec, fields)
        if as_json:
            click.echo(json.dumps(result))
        elif csv:
            click.echo(as_csv(result), nl=False)
        else:
            view = results if to_chargers else (VIEWS | sites.VIEWS | money.VIEWS | priority.VIEWS).get(words)
            click.echo(view(result) if view else render(result, spec["columns"]))
        if to_chargers and (failed := [each for each in result if each["error"]]):
            first = f"{failed[0]['charger']} {failed[0]['error']}"
            raise Failure(first if len(result) == 1 else f"{len(failed)} of {len(result)} chargers failed; {first}")

    arguments = [f"{spelling(p)}: {p['help']}" for p in spec["parameters"] if p["positional"]]
    return click.Command(
        words.split()[-1],
        callback=run,
        params=[*map(click_parameter, spec["parameters"]), *options],
        help="\n\n".join([spec["help"], *arguments]),
        epilog=example(f"csms {words} {spec['example']}".strip()),
    )


def example(*lines: str) -> str:
    """The backspace tells click not to rewrap the paragraph."""
    return "\n  ".join(["\b\nExample:" if len(lines) == 1 else "\b\nExamples:", *lines])
