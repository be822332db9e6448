"""How the fields of a result are shown. A field's name and its type decide."""

import json
from collections.abc import Mapping, Sequence
from datetime import datetime, time, tzinfo
from decimal import Decimal
from typing import Any, Literal, NamedTuple

from pydantic import BaseModel

from csms.authorization.levels import is_emergency
from csms.common.messages import Message
from csms.languages.language import Language
from csms.operations.token_masks import is_mask
from csms.web.pages.framework import wording
from csms.web.pages.framework.navigation import RECORDS, RecordPage

Row = Mapping[str, Any]

_BADGES = ("state", "status", "review", "role", "problem", "condition", "mode")
_CODE = ("url", "frame", "example", "path", "password", "key", "link", "secret", "push_url", "invitation")
_AMOUNTS = ("cost", "amount", "gross", "owes", "owed", "receivable", "payable")
_PARTIES = ("seller", "buyer")
_TO_THE_SECOND = ("at", "since", "until", "arrived_at")
_MAX_UNWRAPPED = 24  # characters
_TONES = {
    **dict.fromkeys(("active", "accepted", "paid", "available", "done", "approved", "online", "charging"), "good"),
    **dict.fromkeys(("commissioning", "open", "reserved", "scheduled", "running", "suspended", "observe"), "warn"),
    **dict.fromkeys(("blocked", "disputed", "faulted", "failed", "offline", "flagged"), "bad"),
    "occupied": "info",
}


class Cell(NamedTuple):
    """One value as it is shown. `tone` is the colour of a badge."""

    text: str
    kind: Literal["text", "prose", "empty", "number", "time", "code", "badge"] = "text"
    tone: str = ""
    record: RecordPage | None = None  # the text links to this page, as its key


class ResultTable(NamedTuple):
    """A table's columns and cells. The `numeric` columns are aligned right."""

    columns: list[str]
    cells: list[list[Cell]]
    numeric: set[str]


def as_data(value: object) -> Any:
    """Return a result as plain dicts and lists. Unlike a dump, it keeps amounts and messages as they are."""
    if isinstance(value, BaseModel):
        return {name: as_data(inner) for name, inner in value}
    return [*map(as_data, value)] if isinstance(value, list) else value


def table_of(
    language: Language, rows: Sequence[Row], columns: Sequence[str], zone: tzinfo, now: datetime
) -> ResultTable:
    """Return rows as a table, without the columns that are empty throughout."""
    names = columns or [*dict.fromkeys(name for row in rows for name in row)]
    found = {name: [cell(language, name, row, zone, now) for row in rows] for name in names}
    kept = {name: cells for name, cells in found.items() if any(each.kind != "empty" for each in cells)}
    if any(name in kept for name in _AMOUNTS):  # they show the currency themselves
        kept.pop("currency", None)
    numeric = {name for name, cells in kept.items() if any(each.kind == "number" for each in cells)}
    return ResultTable([*kept], [[cells[n] for cells in kept.values()] for n in range(len(rows))], numeric)


def cell(language: Language, name: str, row: Row, zone: tzinfo, now: datetime) -> Cell:
    """Return how one field of a row is shown."""
    value = language.message(row[name]) if isinstance(row.get(name), Message) else row.get(name)
    if value is None or value in ("", [], {}):
        return Cell("", "empty")
    if name == "online" and isinstance(value, bool):
        return Cell(wording.value(language, name, value), "badge", "good" if value else "bad")
    if isinstance(value, bool):
        return Cell(wording.value(language, name, value))
    if name in ("priority", "level"):
        return Cell(
            language.gettext("level {level}", level=value), "badge", "urgent" if is_emergency(str(value)) else "info"
        )
    if name in _BADGES:
        tone = "warn" if name == "condition" else _TONES.get(str(value).lower(), "")
        return Cell(wording.value(language, name, value), "badge", tone)
    if name in ("flags", "error") and not is_table(value):
        return Cell(wording.value(language, name, value), "badge", "warn" if name == "flags" else "bad")
    if record := _linked_page(name, row):
        return Cell(str(value), "text" if len(str(value)) <= _MAX_UNWRAPPED else "prose", record=record)
    if isinstance(value, datetime):
        return Cell(language.when(value, zone, now, seconds=name in _TO_THE_SECOND), "time")
    if isinstance(value, int | float | Decimal) and name not in ("id", "number"):
        return Cell(_quantity(language, name, value, row), "number")
    if isinstance(value, str | list) and not is_table(value):
        value = wording.value(language, name, value)
    text = _as_text([*filter(None, value.values())] if name in _PARTIES and isinstance(value, dict) else value)
    return Cell(text, "code" if name in _CODE else "text" if len(text) <= _MAX_UNWRAPPED else "prose")


def _linked_page(name: str, row: Row) -> RecordPage | None:
    """Return the page that a field links to, if its value is the key of one of our records."""
    if not isinstance(row[name], str | int):
        return None
    if name == "token" and (row.get("provider") or row.get("vehicle") or is_mask(str(row[name]))):
        return None
    if name == "charger" and row.get("peer") and not row.get("session"):  # it is the peer's
        return None
    if name == "invoice" and isinstance(row[name], str):  # its number, which is not its key
        return None
    return RECORDS.get("peer" if name == "provider" else name)


def _quantity(language: Language, name: str, value: float | Decimal, row: Row) -> str:
    if name == "energy_wh":
        return f"{language.kwh(value, 3)} kWh"
    if name == "vat_percent" or (name == "vat" and "net" not in row):
        return f"{language.number(value, 4)} %"
    if isinstance(value, Decimal):
        return f"{value:f} {row['currency']}" if name in _AMOUNTS and row.get("currency") else f"{value:f}"
    return f"{language.number(value, 4)} {wording.unit_of(name) or ''}".rstrip()


def _as_text(value: object) -> str:
    if isinstance(value, time):
        return f"{value:%H:%M}"
    if isinstance(value, list) and not is_table(value):
        return ", ".join(map(_as_text, value))
    if isinstance(value, dict):
        return ", ".join(f"{name}: {_as_text(inner)}" for name, inner in value.items() if inner not in (None, []))
    return json.dumps(value, ensure_ascii=False, default=str) if isinstance(value, list) else str(value)


def is_table(value: object) -> bool:
    """Return whether a value is a list of rows."""
    return isinstance(value, list) and bool(value) and all(isinstance(item, dict) for item in value)
