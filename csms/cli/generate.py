"""Writes `manifest.json`, from which the CLI builds its commands without importing the server."""

import json
from typing import Any

from pydantic import BaseModel

from csms.admin_modules import OPERATIONS
from csms.cli.manifest import MANIFEST_FILE, CommandSpec, Manifest, ParameterSpec
from csms.operations.changes import Changes
from csms.operations.declare import Operation
from csms.operations.pagination import HistoryQuery, Paging
from csms.settings import Settings

_KINDS = {"object": "json", "array": "list", "integer": "number", "number": "number"}  # by JSON Schema type
_EMPTY_HELP = "\n\nWhat you leave out stays as it is. To empty a value, give '' for it."


def generate() -> Manifest:
    """Describe the server's settings and admin operations as they are now."""
    commands = {operation.command: _command(operation) for operation in OPERATIONS}
    return {"settings": _parameters(Settings, []), "commands": dict(sorted(commands.items()))}


def _command(operation: Operation) -> CommandSpec:
    return {
        "help": operation.description + (_EMPTY_HELP if issubclass(operation.input, Changes) else ""),
        "example": operation.example,
        "method": operation.method,
        "path": operation.path,
        "lists": operation.gives_list,
        "paged": issubclass(operation.input, Paging),
        "only_grows": issubclass(operation.input, HistoryQuery),
        "columns": [*operation.columns],
        "parameters": _parameters(operation.input, [*operation.path_fields, *operation.arguments]),
    }


def _parameters(model: type[BaseModel], positional: list[str]) -> list[ParameterSpec]:
    schema = model.model_json_schema()
    return [
        _parameter(name, field, positional=name in positional, required=name in schema.get("required", []))
        for name, field in schema["properties"].items()
        if name != "cursor"  # the client fetches the next page by itself
    ]


def _parameter(name: str, field: dict[str, Any], *, positional: bool, required: bool) -> ParameterSpec:
    shape = field.get("anyOf", [field])[0]
    if shape.get("$ref", "").endswith("/Upload"):
        kind = "file"
    elif shape.get("type") == "boolean":
        kind = "switch" if "anyOf" in field else "flag"  # a switch may also be null
    elif shape.get("format") == "path":
        kind = "path"
    else:
        kind = _KINDS.get(shape.get("type"), "text")
    default = field.get("default")
    default = ", ".join(default) if isinstance(default, list) else default
    text = field["description"] + (" May be repeated." if kind == "list" else "")
    return {
        "name": name,
        "kind": kind,
        "positional": positional,
        "required": required,
        "help": text + ("" if default in (None, False, "") else f"  [default: {default}]"),
        "choices": [str(choice) for choice in shape.get("enum", [])],
    }


if __name__ == "__main__":
    MANIFEST_FILE.write_text(json.dumps(generate(), indent=1) + "\n")
