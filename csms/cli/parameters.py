"""Turns the manifest's parameters into click's, and the values that a user gives into an operation's fields."""

import base64
import json
from pathlib import Path
from typing import Any

import click

from csms.cli.manifest import ParameterSpec
from csms.common.errors import Failure, Invalid
from csms.common.text import MAX_FILE_BYTES, printable, read_file

_METAVARS = {"file": "FILE", "path": "PATH", "number": "NUMBER"}
JSON_OPTION = click.Option(["--json", "as_json"], is_flag=True, help="Print the result as one JSON value, for scripts.")


class _ChoiceOrEmpty(click.Choice[str]):
    """Lets an empty value through, since the server knows what that means."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        return "" if value == "" else super().convert(value, param, ctx)


def spelling(spec: ParameterSpec) -> str:
    """Return a parameter's name as the help shows it, such as `NAME` or `--limit-amps`."""
    return spec["name"].upper() if spec["positional"] else "--" + spec["name"].replace("_", "-")


def click_parameter(spec: ParameterSpec) -> click.Parameter:
    """Build an argument or a flag. Its value stays text: the server checks it, so each rule is written once."""
    kind, flag = spec["kind"], spelling(spec)
    type_: click.ParamType[Any] = click.STRING
    if spec["choices"]:
        type_ = _ChoiceOrEmpty(spec["choices"], case_sensitive=False)
    elif kind in ("file", "path"):
        type_ = click.Path(readable=False)
    if spec["positional"]:
        nargs = -1 if kind == "list" else 1
        return click.Argument([spec["name"]], required=spec["required"], nargs=nargs, type=type_, help=spec["help"])
    if kind in ("flag", "switch"):
        flags = flag if kind == "flag" else f"{flag}/--no-{flag[2:]}"
        return click.Option([flags], is_flag=True, default=None, help=spec["help"])
    metavar, multiple = None if spec["choices"] else _METAVARS.get(kind), kind == "list"
    return click.Option(
        [flag], type=type_, required=spec["required"], multiple=multiple, metavar=metavar, help=spec["help"]
    )


def given_fields(specs: list[ParameterSpec], values: dict[str, Any]) -> dict[str, Any]:
    """Return the fields that the user gave, with files read and JSON parsed."""
    return {spec["name"]: _field(spec, value) for spec in specs if (value := values[spec["name"]]) not in (None, ())}


def _field(spec: ParameterSpec, value: Any) -> object:
    if spec["kind"] == "file":
        path = Path(value)
        too_large = Failure("cli-file-too-large", path=path, mib=MAX_FILE_BYTES >> 20)
        content = read_file(path, MAX_FILE_BYTES, too_large=too_large)
        return {"name": printable(path.name)[:200], "content": base64.b64encode(content).decode()}
    if spec["kind"] == "json":
        try:
            return json.loads(value)
        except (ValueError, RecursionError) as error:
            raise Invalid("cli-argument-not-json", argument=spelling(spec), reason=error) from None
    return value
