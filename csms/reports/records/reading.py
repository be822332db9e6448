"""From a file to rows of typed values. A row that cannot be used is left out, and counted with its reason."""

import functools
import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, available_timezones

from csms.errors import BadFile, Invalid
from csms.operations.csv_text import Headed, decoded, first_header
from csms.reading import read_file
from csms.reports.records.columns import SESSION_ID, Column, Hints, likeness, locate, words
from csms.reports.records.numbers import Energies
from csms.reports.records.times import NeedsHint, Times

MOST_BYTES = 64 << 20
MOST_RECORDS = 500_000

_MOST_CELL_CHARACTERS = 200
_ROWS_TO_JUDGE_BY = 200
_GAPS = {"", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "-", "\u2013", "\u2014", "\\n"}
# Only ids can hold other letters, so the last one serves for every other code page.
_ENCODINGS = ("utf-8", "cp1252", "latin-1", "utf-16-le")
_NO_HINTS = Hints()


class Row(NamedTuple):
    number: int
    values: dict[str, Any]  # by column: str, an aware datetime, kWh as a float, or None for an optional gap


@dataclass
class LeftOut:
    rows: dict[str, list[int]] = field(default_factory=dict)  # by reason

    def add(self, reason: str, row: int) -> None:
        self.rows.setdefault(reason, []).append(row)

    def counts(self) -> dict[str, int]:
        return {reason: len(rows) for reason, rows in self.rows.items()}

    def lines(self, noun: str = "row") -> list[str]:
        return [
            f"{len(rows):,} left out: {reason} ({noun}{'s' * (len(rows) > 1)} "
            f"{', '.join(map(str, rows[:3]))}{', ...' * (len(rows) > 3)})"
            for reason, rows in self.rows.items()
        ]


class Records(NamedTuple):
    rows: list[Row]
    left_out: LeftOut
    notes: list[str]  # what was guessed, for the user to check


def read_records(path: Path, columns: Sequence[Column], hints: Hints = _NO_HINTS) -> Records:
    """Where `session_id` is among the columns, every row gets a distinct one."""
    given, zone = hints.headings(columns), time_zone(hints.timezone)
    header_number, header, body = _table(path, columns, given)
    places = locate(
        f"{path.name}, row {header_number}", header, [cells for _, cells in body[:_ROWS_TO_JUDGE_BY]], columns, given
    )
    headings = {name: " + ".join(header[place] for place in found) for name, found in places.items()}
    cells = {name: [_cell(row, found) for _, row in body] for name, found in places.items()}
    present = [column for column in columns if column.name in places]
    all_times = (cell for column in present if column.kind == "time" for cell in cells[column.name])
    times = Times(path.name, all_times, zone, hints.date_order)
    readers: dict[str, Callable[[str], object]] = {column.name: str for column in present}
    notes = []
    for column in present:
        name, heading, unit = column.name, headings[column.name], ""
        if column.kind == "time":
            readers[name] = functools.partial(times.instant, in_utc="utc" in heading.lower())
        elif column.kind == "energy":
            energies = Energies(f"{path.name}, column {heading}", words(heading), cells[name], hints.energy_unit)
            readers[name], unit = energies.kwh, ", in Wh" if energies.unit == "wh" else ""
        if name not in given and likeness(column, heading) != 0:
            notes.append(f"{name} is read from {heading}{unit}")

    records, faults = Records([], LeftOut(), notes), []
    for index, (number, row) in enumerate(body):
        values = dict.fromkeys(column.name for column in columns)
        if any(row[len(header) :]):
            records.left_out.add("more cells than headings", number)
            faults.append(f"row {number}: more cells than headings; put quotes round values that hold the separator")
            continue
        for column in present:
            cell, heading = cells[column.name][index], headings[column.name]
            where = f"row {number}, column {heading}"
            if not cell and column.required:
                records.left_out.add(f"no {column.name}", number)
                break
            try:
                values[column.name] = readers[column.name](cell) if cell else None
            except NeedsHint as doubt:
                raise BadFile(f"{path.name}, {where}: {doubt}") from None
            except ValueError as fault:
                records.left_out.add(f"{column.name} {fault}", number)
                faults.append(f"{where}: {cell} {fault}")
                break
        else:
            records.rows.append(Row(number, values))
    if len(faults) > len(records.rows):
        raise BadFile(f"{path.name}, {faults[0]}; {len(faults):,} of {len(body):,} rows cannot be read")
    if not records.rows:
        raise BadFile(f"{path.name} has no row that can be used; {'; '.join(records.left_out.lines())}")
    if times.repeated:
        notes.append(f"{times.repeated} local times came twice as the clocks went back, and are read as the first")
    return _with_distinct_ids(records) if SESSION_ID.name in records.rows[0].values else records


def time_zone(name: str | None) -> ZoneInfo | None:
    if name is None:
        return None
    if known := [zone for zone in available_timezones() if zone.lower() == name.lower()]:
        return ZoneInfo(known[0])
    raise Invalid(f"--timezone: {name} is not a time zone; give one such as Europe/Oslo")


def _table(
    path: Path, columns: Sequence[Column], given: dict[str, str]
) -> tuple[int, list[str], list[tuple[int, list[str]]]]:
    content = read_file(path, MOST_BYTES, too_large=BadFile(f"{path.name} is over {MOST_BYTES >> 20} MiB; split it"))
    number, header, rows = _header(path.name, decoded(path.name, content, _ENCODINGS), columns, given)
    filled = ((number, cells) for number, cells in rows if any(cells) and cells != header)
    body = [*itertools.islice(filled, MOST_RECORDS + 1)]
    if len(body) > MOST_RECORDS:
        raise BadFile(f"{path.name} has more than {MOST_RECORDS:,} rows; split it")
    if not body:
        raise BadFile(f"{path.name} has a header but no rows")
    return number, header, body


def _header(name: str, text: str, columns: Sequence[Column], given: dict[str, str]) -> Headed:
    """The first row that names most of the columns; failing that, one whose headings the user can choose from."""
    needed = [column for column in columns if column.required]

    def names(cells: list[str], count: int) -> bool:
        spelt = [words(cell) for cell in cells]
        known = sum(
            words(given[column.name]) in spelt
            if column.name in given
            else any(likeness(column, cell) is not None for cell in cells)
            for column in needed
        )
        return known >= count and sum(map(bool, cells)) >= len(needed) - (count > 1)

    for count in range(len(needed), -1, -1):
        if found := first_header(name, text, functools.partial(names, count=count)):
            return found
    raise BadFile(f"{name} has no header row; it needs the columns {', '.join(column.name for column in needed)}")


def _cell(row: list[str], places: tuple[int, ...]) -> str:
    cell = " ".join(row[place] for place in places if place < len(row)).strip()
    if cell.startswith(("=", "'")):  # ways to keep a spreadsheet from changing a value
        cell = re.sub(r"""^'|^="(.*)"$""", r"\1", cell)
    return "" if cell.lower() in _GAPS else cell[:_MOST_CELL_CHARACTERS]


def _with_distinct_ids(records: Records) -> Records:
    """Chargers number their own transactions, so one id may well stand for several records."""
    rows, seen, ids = [], set(), set()
    for number, values in records.rows:
        content, name = tuple(values.values()), values[SESSION_ID.name]
        if name and content in seen:
            records.left_out.add("repeats an earlier row", number)
            continue
        seen.add(content)
        name = f"row {number}" if not name else f"{name} (row {number})" if name in ids else name
        ids.add(name)
        rows.append(Row(number, values | {SESSION_ID.name: name}))
    return records._replace(rows=rows)
