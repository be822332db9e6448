"""Formats any JSON result as text. Nothing is cut off or wrapped, so the text can be copied and searched."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from typing import Any

import click

from csms.common.text import printable

Record = dict[str, Any]
Views = dict[str, Callable[[Any], str]]  # by a command's words: the function that formats its result

ZONE_LOOKUP = "csms.zone"
"""The key in a click context's `meta` of a function that returns the provider's time zone, or None if it cannot."""

_INSTANT = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?Z")
_TIME_SUFFIXES = ("at", "from", "since", "until", "timestamp")
_SENTENCE_LISTS = ("held_because", "notes", "problems", "advice")
_AMOUNT_FIELDS = re.compile(
    r"(.*_)?(cost|amount|net|vat|gross|kwh|price)|fees|rounding|owes|owed|paid|receivable|payable|debits|balance|ours|theirs"
)


def render(value: list[Record] | Record, columns: Sequence[str] = ()) -> str:
    """Format a list as a table, and one record as a line for each field."""
    if isinstance(value, list):
        return "\n".join(table(value, columns)) if value else "None."
    return "\n".join(_field_lines(value)).lstrip("\n")


def table(records: list[Record], columns: Sequence[str] = ()) -> Iterator[str]:
    """Yield the heading and the rows of a table, by default with every field. Numbers are aligned right."""
    columns = columns or [*records[0]]
    if "owner" in records[0] and "owner" not in columns:  # it is there only where there are several
        columns = [*columns, "owner"]
    rows = [
        [_label(name).upper() for name in columns],
        *([cell(n, record.get(n)) for n in columns] for record in records),
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    aligns = [
        str.rjust if any(_is_number(name, record.get(name)) for record in records) else str.ljust for name in columns
    ]
    for row in rows:
        yield "  ".join(align(text, width) for align, text, width in zip(aligns, row, widths, strict=True)).rstrip()


def _field_lines(record: Record) -> Iterator[str]:
    """Yield a line for each field, and then a table for each field that is a list of records."""
    lists = {name: value for name, value in record.items() if value and isinstance(value, list) and _is_table(value)}
    width = max((len(name) for name in record if name not in lists), default=0)
    for name, value in record.items():
        if name not in lists:
            yield f"{_label(name):{width}}  {cell(name, value)}"
    for name, records in lists.items():
        yield f"\n{_label(name)}:"
        yield from ("  " + line for line in table(records))


def cell(name: str, value: object) -> str:
    """Format the value of the field `name` on one line, with nothing in it that could control the terminal."""
    if value is None or value in ([], ""):
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float) and name not in ("latitude", "longitude"):  # people need no more digits than these
        return str(round(value, 4) if abs(value) >= 1 else float(f"{value:.4g}"))
    if name == "repairs" and isinstance(value, list):
        return ", ".join(repair["kind"] for repair in value)
    if isinstance(value, str):
        if (name == "start" or name.rpartition("_")[2] in _TIME_SUFFIXES) and _INSTANT.fullmatch(value):
            return _time(datetime.fromisoformat(value))
        return printable(value)
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        return printable((" " if name in _SENTENCE_LISTS else ", ").join(value))
    return printable(json.dumps(value, ensure_ascii=False))


def _time(at: datetime) -> str:
    """Format a time in the provider's zone, in which users also type times. Name the zone if this machine's differs."""
    context = click.get_current_context(silent=True)
    look_up_zone = context.meta.get(ZONE_LOOKUP) if context else None
    zone = look_up_zone() if look_up_zone else None
    shown = at.astimezone(zone)
    is_local = not look_up_zone or (zone and shown.utcoffset() == at.astimezone().utcoffset())
    return f"{shown:%Y-%m-%d %H:%M:%S}" + ("" if is_local else f" {shown:%Z}")


def _is_table(items: list[Any]) -> bool:
    return all(isinstance(item, dict) and item and item.keys() == items[0].keys() for item in items)


def _is_number(name: str, value: object) -> bool:
    return bool(_AMOUNT_FIELDS.fullmatch(name)) or type(value) in (int, float)


def _label(name: str) -> str:
    return printable(name.replace("_", " "))
