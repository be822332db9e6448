"""Making a form from an operation's input model, and reading that input back from the form."""

import base64
import contextlib
import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime, tzinfo
from decimal import Decimal
from typing import Any, Literal, get_args

from aiohttp import web

from csms.common.errors import Invalid
from csms.operations.declare import Operation
from csms.tariffs.date_fields import DayOrTime

FieldKind = Literal[
    "text", "number", "password", "moment", "date", "time", "choice", "flag", "switch", "lines", "json", "file"
]

_FORMATS: dict[str | None, FieldKind] = {"password": "password", "date-time": "moment", "date": "date", "time": "time"}
_TYPES: dict[str | None, FieldKind] = {"object": "json", "array": "lines", "integer": "number", "number": "number"}


@dataclass(frozen=True)
class FormField:
    """One field of a form."""

    name: str
    help: str
    kind: FieldKind
    required: bool
    choices: tuple[str, ...]
    default: str
    value: str = ""
    was: str | None = None  # the stored value, in a form that edits; the field is sent only if it differs


@functools.cache
def fields_of(operation: Operation) -> tuple[FormField, ...]:
    """Return the empty fields of an operation's form."""
    schema = operation.input.model_json_schema()
    fields = [_field(name, each, schema) for name, each in schema["properties"].items()]
    typed = [f.alias or name for name, f in operation.input.model_fields.items() if DayOrTime in get_args(f.annotation)]
    return tuple(replace(field, default="as 2027-01-31 18:00") if field.name in typed else field for field in fields)


def key_fields(operation: Operation) -> list[str]:
    """Return the names of the fields that say what an operation acts on."""
    return [*operation.path_fields, *operation.arguments]


def _field(name: str, described: dict[str, Any], schema: dict[str, Any]) -> FormField:
    shape = described.get("anyOf", [described])[0]
    shape = schema["$defs"][shape["$ref"].rpartition("/")[2]] if "$ref" in shape else shape
    kind: FieldKind
    if shape.get("title") == "Upload":
        kind = "file"
    elif shape.get("type") == "boolean":
        kind = "switch" if "anyOf" in described else "flag"  # a switch can also be left as it is
    elif "enum" in shape:
        kind = "choice"
    else:
        kind = _FORMATS.get(shape.get("format")) or _TYPES.get(shape.get("type"), "text")
    choices = ("yes", "no") if kind == "switch" else tuple(map(str, shape.get("enum", ())))
    default = "" if described.get("default") in (None, False, []) else field_text(described["default"], None)
    required = name in schema.get("required", ())
    return FormField(name, described.get("description", ""), kind, required, choices, default)


def field_text(value: object, zone: tzinfo | None) -> str:
    """Return a value as a person would type it into a field."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return "\n".join(map(str, value))
    if isinstance(value, datetime):
        return f"{value.astimezone(zone):%Y-%m-%dT%H:%M}"
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return "" if value is None else f"{value:f}" if isinstance(value, Decimal) else str(value)


def prefill(field: FormField, record: Mapping[str, object], zone: tzinfo) -> FormField:
    """Fill a field with a record's value. A field that takes a list has the singular of the record's name for it."""
    name = next((name for name in (field.name, f"{field.name}s", f"{field.name}es") if name in record), None)
    if name is None or field.kind in ("password", "file", "json") or (field.kind != "lines" and name != field.name):
        return field
    value = record[name]
    text = ",".join(map(str, value)) if isinstance(value, list) and field.kind == "text" else field_text(value, zone)
    return replace(field, value=text, was=text)


def refill(field: FormField, form: Mapping[str, object]) -> FormField:
    """Fill a field with what was sent, to show the form again. A password is never sent back."""
    value, was = (each if isinstance(each := form.get(name), str) else None for name in _input_names(field))
    return replace(field, value="" if field.kind == "password" else value or "", was=was)


def read_form(operation: Operation, form: Mapping[str, object], zone: tzinfo) -> dict[str, object]:
    """Return an operation's input from a form: the fields that were filled in or changed."""
    given: dict[str, object] = {}
    for field in fields_of(operation):
        value, was = (form.get(name) for name in _input_names(field))
        if isinstance(value, web.FileField) and field.kind == "file":
            given[field.name] = {"name": value.filename, "content": base64.b64encode(value.file.read()).decode()}
        elif isinstance(value, str) and _lines(value) != _lines(was if isinstance(was, str) else ""):
            given[field.name] = _read_value(field, value, zone)
    return given


def _input_names(field: FormField) -> tuple[str, str]:
    return field.name, f"was.{field.name}"


def _lines(text: str) -> list[str]:
    return [line for line in text.splitlines() if line.strip()]


def _read_value(field: FormField, text: str, zone: tzinfo) -> object:
    if field.kind == "lines":
        return _lines(text)
    if field.kind == "json":
        try:
            return json.loads(text)
        except (ValueError, RecursionError) as error:
            raise Invalid("form-field-not-json", reason=error, field=field.name) from None
    if field.kind == "moment" and "T" in text:
        with contextlib.suppress(ValueError):  # the operation says what is wrong with it
            moment = datetime.fromisoformat(text)
            return moment.replace(tzinfo=moment.tzinfo or zone).isoformat()
    if field.kind == "number" and not text.strip():
        raise Invalid("form-number-emptied", field=field.name)
    return text
