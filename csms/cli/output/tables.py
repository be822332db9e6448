"""Output for people. Nothing is cut off or wrapped, so it can be copied and searched."""

import json
import re
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

import click

from csms.common.text import printable

Record = dict[str, Any]

# In a command's context: a function that gives the provider's time zone, or None if it may not be known.
ASK_FOR_ZONE = "csms.zone"

_INSTANT = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?Z")
_TIMES = ("at", "from", "since", "until", "timestamp")
_SENTENCE_LISTS = ("held_because", "notes", "problems", "advice")
_AMOUNTS = re.compile(
    r"(.*_)?(cost|amount|net|vat|gross|kwh|price)|owes|owed|paid|receivable|payable|debits|balance|ours|theirs"
)


def render(value: list[Record] | Record, columns: Sequence[str] = ()) -> str:
    if isinstance(value, list):
        return "\n".join(table(value, columns)) if value else "None."
    return "\n".join(_details(value)).lstrip("\n")


def table(records: list[Record], columns: Sequence[str] = ()) -> Iterator[str]:
    columns = columns or [*records[0]]
    rows = [[_label(name).upper() for name in columns], *([cell(n, record[n]) for n in columns] for record in records)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    aligns = [str.rjust if any(_is_number(name, record[name]) for record in records) else str.ljust for name in columns]
    for row in rows:
        yield "  ".join(align(text, width) for align, text, width in zip(aligns, row, widths, strict=True)).rstrip()


def _details(record: Record) -> Iterator[str]:
    lists = {name: value for name, value in record.items() if value and isinstance(value, list) and _is_table(value)}
    width = max((len(name) for name in record if name not in lists), default=0)
    for name, value in record.items():
        if name not in lists:
            yield f"{_label(name):{width}}  {cell(name, value)}"
    for name, records in lists.items():
        yield f"\n{_label(name)}:"
        yield from ("  " + line for line in table(records))


def cell(name: str, value: object) -> str:
    if value is None or value in ([], ""):
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if name == "repairs" and isinstance(value, list):
        return ", ".join(repair["kind"] for repair in value)
    if isinstance(value, str):
        if name.rpartition("_")[2] in _TIMES and _INSTANT.fullmatch(value):
            return _time(datetime.fromisoformat(value))
        return printable(value)
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        return printable((" " if name in _SENTENCE_LISTS else ", ").join(value))
    return printable(json.dumps(value, ensure_ascii=False))


def _time(at: datetime) -> str:
    """In the provider's zone, in which times are also typed. The zone is named unless this terminal's agrees."""
    context = click.get_current_context(silent=True)
    ask = context.meta.get(ASK_FOR_ZONE) if context else None
    zone = ask() if ask else None
    shown = at.astimezone(zone)
    is_plain = not ask or (zone and shown.utcoffset() == at.astimezone().utcoffset())
    return f"{shown:%Y-%m-%d %H:%M:%S}" + ("" if is_plain else f" {shown:%Z}")


def _is_table(items: list[Any]) -> bool:
    return all(isinstance(item, dict) and item and item.keys() == items[0].keys() for item in items)


def _is_number(name: str, value: object) -> bool:
    return bool(_AMOUNTS.fullmatch(name)) or type(value) in (int, float)


def _label(name: str) -> str:
    return printable(name.replace("_", " "))
