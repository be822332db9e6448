"""Making a form from an operation's input model, and reading that input back from the form.

Beside a field NAME, a form may send `was.NAME`, the stored value; `new.NAME`, a value that its list lacks;
`mark.NAME` and `zone.NAME`, the decimal mark and the time zone that it was shown in; and `kept.NAME` with
`filename.NAME`, a file that was sent before.
"""

import base64
import contextlib
import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime, time, tzinfo
from decimal import Decimal
from typing import Any, Literal, get_args
from zoneinfo import ZoneInfo

from aiohttp import web
from multidict import MultiDict

from csms.common.errors import Invalid
from csms.operations.changes import Changes, takes_empty
from csms.operations.declare import Operation
from csms.operations.fields import valid_zone
from csms.tabular.numbers import AmbiguousNumber, read_number
from csms.tariffs.date_fields import DayOrTime

FieldKind = Literal[
    "text", "number", "password", "moment", "date", "month", "time", "choice", "flag", "switch", "lines", "json", "file"
]
SentForm = Mapping[str, object]

_FORMATS: dict[str | None, FieldKind] = {"password": "password", "date-time": "moment", "date": "date"}
_FORMATS |= {"time": "time", "time-of-day": "time"}
_TYPES: dict[str | None, FieldKind] = {"object": "json", "array": "lines", "integer": "number", "number": "number"}
_KINDS_OF_TEXT: dict[str, FieldKind] = {"month": "month", "daily": "time", "on": "date"}  # by the field's name
_KINDS_OF_TEXT |= dict.fromkeys(("first_month", "last_month", "from_month"), "month")
_SENT_WHEN_EMPTY = {("charger display", "text"), ("charger set-config", "value")}
_MAX_KEPT_BYTES = 4 << 20  # a larger file must be chosen again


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
    new: str = ""  # what was typed beside its list
    can_be_emptied: bool = False  # and that means something else than any value does
    is_local: bool = False  # a time that the operation itself puts into a zone
    file: Mapping[str, str] | None = None  # the one that was sent, since a browser cannot be given it back


@functools.cache
def fields_of(operation: Operation) -> tuple[FormField, ...]:
    """Return the empty fields of an operation's form."""
    model, schema, fields = operation.input, operation.input.model_json_schema(), []
    local = [f.alias or name for name, f in model.model_fields.items() if DayOrTime in get_args(f.annotation)]
    for name, described in schema["properties"].items():
        field = _field(name, described, schema)
        has_default = issubclass(model, Changes) and model.when_empty.get(name) is not None
        field = replace(field, can_be_emptied=takes_empty(model, name) and not has_default)
        if name in local:
            field = replace(field, kind=_KINDS_OF_TEXT.get(name, "moment"), is_local=True)
        fields.append(replace(field, required=False) if (operation.command, name) in _SENT_WHEN_EMPTY else field)
    return tuple(fields)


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
        kind = _FORMATS.get(shape.get("format")) or _TYPES.get(shape.get("type")) or _KINDS_OF_TEXT.get(name, "text")
    choices = ("yes", "no") if kind == "switch" else tuple(map(str, shape.get("enum", ())))
    default = "" if described.get("default") in (None, False, []) else field_text(described["default"], None)
    required = name in schema.get("required", ())
    return FormField(name, described.get("description", ""), kind, required, choices, default)


def field_text(value: object, zone: tzinfo | None) -> str:
    """Return a value as a field holds it."""
    match value:
        case bool():
            return "yes" if value else "no"
        case list():
            return "\n".join(map(str, value))
        case datetime():
            return f"{value.astimezone(zone):%Y-%m-%dT%H:%M}"
        case time():
            return f"{value:%H:%M}"
        case float():
            return f"{Decimal(str(value)):f}".removesuffix(".0")
    return "" if value is None else f"{value:f}" if isinstance(value, Decimal) else str(value)


def prefill(field: FormField, record: Mapping[str, object], zone: tzinfo, decimal_mark: str) -> FormField:
    """Fill a field with a record's value. A field that takes a list has the singular of the record's name for it."""
    name = next((name for name in (field.name, f"{field.name}s", f"{field.name}es") if name in record), None)
    if name is None or field.kind in ("password", "file", "json") or (field.kind != "lines" and name != field.name):
        return field
    value = record[name]
    text = ",".join(map(str, value)) if isinstance(value, list) and field.kind == "text" else field_text(value, zone)
    if field.kind == "number":
        text = text.replace(".", decimal_mark)
    elif field.kind == "moment":
        text = text.replace(" ", "T")[:16] + text[16:].removesuffix(":00")  # as the browser will send it back
    return replace(field, value=text, was=text)


def refill(field: FormField, form: SentForm) -> FormField:
    """Fill a field with what was sent, to show the form again. A password is never sent back."""
    if field.kind == "file":
        file = _sent_file(field, form)
        return replace(field, file=file if file and len(file["content"]) * 3 // 4 <= _MAX_KEPT_BYTES else None)
    value = "" if field.kind == "password" else "\n".join(_texts(form, field.name))
    return replace(field, value=value, was=_text(form, f"was.{field.name}"), new=_text(form, f"new.{field.name}") or "")


def read_form(operation: Operation, form: SentForm, zone: tzinfo) -> dict[str, object]:
    """Return an operation's input from a form: the fields that were filled in or changed. An emptied one is ""."""
    changed, given = changed_fields(operation, form), dict[str, object]()
    if "site" in changed and "was.circuit" in form:  # the new site may have a circuit of the same name
        changed.add("circuit")
    for field in fields_of(operation):
        if field.kind == "file":
            given |= {field.name: file} if (file := _sent_file(field, form)) else {}
        elif field.name in changed or (field.required and _sent_text(field, form)):
            given[field.name] = _read_value(field, form, zone)
    return given


def changed_fields(operation: Operation, form: SentForm) -> set[str]:
    """Return the names of the fields that were filled in, or that differ from the stored value."""
    return {
        field.name
        for field in fields_of(operation)
        if _lines(_sent_text(field, form)) != _lines(_text(form, f"was.{field.name}") or "")
        or (field.kind == "file" and isinstance(form.get(field.name), web.FileField))
        or (field.kind == "file" and f"kept.{field.name}" in form)
        or ((operation.command, field.name) in _SENT_WHEN_EMPTY and field.name in form)
    }


def _texts(form: SentForm, name: str) -> list[str]:
    return [value for value in MultiDict(form).getall(name, []) if isinstance(value, str)]


def _text(form: SentForm, name: str) -> str | None:
    return value if isinstance(value := form.get(name), str) else None


def _lines(text: str) -> list[str]:
    return [line for line in text.splitlines() if line.strip()]


def _sent_text(field: FormField, form: SentForm) -> str:
    texts, new = _texts(form, field.name), (_text(form, f"new.{field.name}") or "").strip()
    if field.kind == "lines":
        return "\n".join([*texts, new])
    if field.kind in ("switch", "flag") and not texts and _text(form, f"was.{field.name}"):
        return "no"  # a browser leaves out a box that is not ticked
    return new or next(iter(texts), "")


def _sent_file(field: FormField, form: SentForm) -> dict[str, str] | None:
    if isinstance(sent := form.get(field.name), web.FileField):
        sent.file.seek(0)
        return {"name": sent.filename, "content": base64.b64encode(sent.file.read()).decode()}
    content = _text(form, f"kept.{field.name}")
    return {"name": _text(form, f"filename.{field.name}") or "", "content": content} if content else None


def _read_value(field: FormField, form: SentForm, zone: tzinfo) -> object:
    if not (text := _sent_text(field, form)).strip():
        return ""
    try:
        match field.kind:
            case "lines":
                return _lines(text)
            case "json":
                return json.loads(text)
            case "number":
                return _read_number(text, _text(form, f"mark.{field.name}"))
            case "moment" if "T" in text and not field.is_local:
                return _read_moment(text, _text(form, f"zone.{field.name}"), zone)
    except AmbiguousNumber as error:
        raise Invalid(error.message, field=field.name) from None
    except (ValueError, RecursionError) as error:
        raise Invalid("form-field-not-json", reason=error, field=field.name) from None
    return text


def _read_number(text: str, decimal_mark: str | None) -> str:
    """Read 1,500 and 7.400 as decimals where that is the form's mark. With the other mark they are ambiguous."""
    if decimal_mark != ",":
        return text
    try:
        return f"{read_number(text, ',' if ',' in text else None, point_is_ambiguous=True):f}"
    except AmbiguousNumber:
        raise
    except ValueError:
        return text  # the operation says what is wrong with it


def _read_moment(text: str, shown_in: str | None, zone: tzinfo) -> str:
    with contextlib.suppress(ValueError):  # the operation says what is wrong with it
        moment = datetime.fromisoformat(text)
        return moment.replace(
            tzinfo=moment.tzinfo or (ZoneInfo(valid_zone(shown_in)) if shown_in else zone)
        ).isoformat()
    return text
