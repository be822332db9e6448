"""From the manifest's parameters to click's, and from their values to an operation's fields."""

import base64
import json
from pathlib import Path
from typing import Any

import click

from csms.cli.manifest import ParameterSpec
from csms.common.errors import Failure, Invalid
from csms.common.files import read_file
from csms.common.text import MAX_FILE_BYTES, printable

_METAVARS = {"file": "FILE", "path": "PATH", "number": "NUMBER"}


def json_option() -> click.Option:
    return click.Option(["--json", "as_json"], is_flag=True, help="Print one JSON value, for scripts.")


def spelling(spec: ParameterSpec) -> str:
    return spec["name"].upper() if spec["positional"] else "--" + spec["name"].replace("_", "-")


def click_parameter(spec: ParameterSpec) -> click.Parameter:
    """Values stay text: the server checks them, so each rule is written once."""
    kind, flag = spec["kind"], spelling(spec)
    type_: click.ParamType[Any] = click.STRING
    if spec["choices"]:
        type_ = click.Choice(spec["choices"], case_sensitive=False)
    elif kind in ("file", "path"):
        type_ = click.Path(readable=False)
    if spec["positional"]:
        return click.Argument([spec["name"]], required=spec["required"], type=type_)
    if kind in ("flag", "switch"):
        flags = flag if kind == "flag" else f"{flag}/--no-{flag[2:]}"
        return click.Option([flags], is_flag=True, default=None, help=spec["help"])
    return click.Option(
        [flag],
        type=type_,
        required=spec["required"],
        multiple=kind == "list",
        metavar=_METAVARS.get(kind) if not spec["choices"] else None,
        help=spec["help"],
    )


def given_fields(specs: list[ParameterSpec], values: dict[str, Any]) -> dict[str, Any]:
    return {spec["name"]: _field(spec, value) for spec in specs if (value := values[spec["name"]]) not in (None, ())}


def _field(spec: ParameterSpec, value: Any) -> object:
    if spec["kind"] == "file":
        return _upload(Path(value))
    if spec["kind"] == "json":
        try:
            return json.loads(value)
        except (ValueError, RecursionError) as error:
            raise Invalid(f"{spelling(spec)} is not JSON: {error}") from None
    return value


def _upload(path: Path) -> dict[str, str]:
    too_large = Failure(f"{path} is over {MAX_FILE_BYTES >> 20} MiB; split it")
    content = read_file(path, MAX_FILE_BYTES, too_large=too_large)
    return {"name": printable(path.name)[:200], "content": base64.b64encode(content).decode()}
