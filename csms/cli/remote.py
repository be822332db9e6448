"""The commands that call the admin API."""

import contextlib
import itertools
import json
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote

import click

from csms.cli.manifest import CommandSpec
from csms.cli.parameters import click_parameter, given_fields, json_option, spelling
from csms.cli.tables import render
from csms.cli.views import VIEWS, write_qr
from csms.errors import Invalid


def remote_command(words: str, spec: CommandSpec) -> click.Command:
    parameters = [click_parameter(parameter) for parameter in spec["parameters"]]
    if words == "token card":
        parameters.append(
            click.Option(
                ["--qr"],
                type=click.Path(path_type=Path),
                metavar="FILE",
                help="Also save it as a QR code: .png, .svg or .pdf.",
            )
        )

    def run(*, as_json: bool, qr: Path | None = None, **values: Any) -> None:
        result = _call(spec, given_fields(spec["parameters"], values))
        if qr:
            write_qr(result, qr)
        if as_json:
            click.echo(json.dumps(result))
        else:
            click.echo(VIEWS[words](result) if words in VIEWS else render(result, spec["columns"]))

    arguments = [f"{spelling(p)}: {p['help']}" for p in spec["parameters"] if p["positional"]]
    return click.Command(
        words.split()[-1],
        callback=run,
        params=[*parameters, json_option()],
        help="\n\n".join([spec["help"], *arguments]),
        epilog=example(f"csms {words} {spec['example']}".strip()),
    )


def example(*lines: str) -> str:
    """The backspace tells click not to rewrap the paragraph."""
    return "\n  ".join(["\b\nExample:" if len(lines) == 1 else "\b\nExamples:", *lines])


def _call(spec: CommandSpec, fields: dict[str, Any]) -> Any:
    from csms.client import Client

    path = spec["path"]
    for parameter in spec["parameters"]:
        if (placeholder := f"{{{parameter['name']}}}") in path:
            if not (value := fields.pop(parameter["name"])):
                raise Invalid(f"{spelling(parameter)} is empty")
            path = path.replace(placeholder, quote(value, safe="", errors="replace"))
    try:
        with _showing_progress():
            return Client.from_environment(os.environ).request(spec["method"], path, fields)
    except Invalid as invalid:
        names = [spelling(parameter) for parameter in spec["parameters"] if parameter["name"] == invalid.field]
        raise Invalid(": ".join([*names, str(invalid)])) from None


@contextlib.contextmanager
def _showing_progress() -> Iterator[None]:
    done = threading.Event()

    def count() -> None:
        for seconds in itertools.count(1):
            if done.wait(1):
                break
            click.echo(f"\rWaiting for the server: {seconds} s", err=True, nl=False)
        if seconds > 1:
            click.echo("\r\x1b[K", err=True, nl=False)

    counter = threading.Thread(target=count, daemon=True)
    if sys.stderr.isatty():
        counter.start()
    try:
        yield
    finally:
        done.set()
        if counter.is_alive():
            counter.join()
