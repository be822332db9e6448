"""From a file to rows of typed values. A row that cannot be used is left out, and counted with its reason."""

import functools
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from csms.analysis.reporting.records.columns import ENERGY_KWH, METER_START, METER_STOP, SESSION_ID
from csms.analysis.reporting.records.energies import UNIT_COLUMN, Energies
from csms.common.errors import BadFile, Invalid
from csms.common.files import read_file
from csms.tabular.columns import Column, Hints, likeness
from csms.tabular.table import ZONE_COLUMN, Table, read_table
from csms.tabular.table import Row as TableRow
from csms.tabular.times import NeedsHint, NeedsZone, Times, with_fixed_offset, zone_names

MAX_BYTES = 64 << 20
MAX_RECORDS = 500_000

_MAX_CELL_CHARACTERS = 200
_YEARS = range(1990, 2100)
_STEVE_HEADINGS = {"transaction_pk", "start_timestamp"}
_NO_VALUE = {"", "na", "#n/a", "nan", "none"}  # as programs write a missing id
_NO_HINTS = Hints()

AskForZone = Callable[[], tzinfo | None]


class _ZoneMissing(BadFile):
    """The file's times name no zone, and the hints give none."""


class _Reader(NamedTuple):
    heading: str
    read: Callable[[TableRow], object]  # None for a gap; raises ValueError


class RecordRow(NamedTuple):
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
    rows: list[RecordRow]
    left_out: LeftOut
    notes: list[str]  # what was guessed, for the user to check
    zone: tzinfo | None  # if the user gave one, or the provider's was needed


def read_records(
    path: Path, columns: Sequence[Column], hints: Hints = _NO_HINTS, provider_zone: AskForZone = lambda: None
) -> Records:
    """Where `session_id` is among the columns, every row gets a distinct one. Columns of numbers hold energy.

    `provider_zone` is called only if a time names no zone, so that other files need no server.
    """
    zone = time_zone(hints.timezone)
    content = read_file(path, MAX_BYTES, too_large=BadFile(f"{path.name} is over {MAX_BYTES >> 20} MiB; split it"))
    wanted = [*columns, METER_START, METER_STOP, UNIT_COLUMN, ZONE_COLUMN]
    table = read_table(path.name, content, wanted, hints, MAX_RECORDS)
    try:
        return _records(replace(table, notes=[*table.notes]), columns, hints, zone)
    except _ZoneMissing:
        if not (default := provider_zone()):
            raise
    records = _records(table, columns, hints, default)
    records.notes.append(f"Times are read in the provider's zone, {default}; --timezone gives another")
    return records


def _records(table: Table, columns: Sequence[Column], hints: Hints, zone: tzinfo | None) -> Records:
    all_times = (table.cell(row, column) for column in columns if column.kind == "time" for row in table.rows)
    times = Times(table.name, all_times, zone, hints.date_order)
    readers = _readers(table, columns, times, hints, zone)

    records, faults = Records([], LeftOut(), table.notes, zone), []
    for row in table.rows:
        values: dict[str, Any] = dict.fromkeys(column.name for column in columns)
        if table.overflows(row):
            records.left_out.add("more cells than headings", row.number)
            faults.append(
                f"row {row.number}: more cells than headings; put quotes round values that hold the separator"
            )
            continue
        for column, (heading, read) in readers.items():
            try:
                values[column.name] = read(row)
            except NeedsHint as doubt:
                refusal = _ZoneMissing if isinstance(doubt, NeedsZone) else BadFile
                raise refusal(f"{table.name}, row {row.number}, column {heading}: {doubt}") from None
            except ValueError as fault:
                records.left_out.add(f"{column.name} {fault}", row.number)
                cell = table.cell(row, column)[:_MAX_CELL_CHARACTERS] or "it"
                faults.append(f"row {row.number}, column {heading}: {cell} {fault}")
                break
            if values[column.name] is None and column.required:
                records.left_out.add(f"no {column.name}", row.number)
                break
        else:
            records.rows.append(RecordRow(row.number, values))
    if len(faults) > len(records.rows):
        raise BadFile(f"{table.name}, {faults[0]}; {len(faults):,} of {len(table.rows):,} rows cannot be read")
    if not records.rows:
        raise BadFile(f"{table.name} has no row that can be used; {'; '.join(records.left_out.lines())}")
    if times.repeated:
        records.notes.append(
            f"{times.repeated} local times came twice as the clocks went back, and are read as the first"
        )
    return _with_distinct_ids(records) if SESSION_ID.name in records.rows[0].values else records


def time_zone(name: str | None) -> ZoneInfo | None:
    if name is None:
        return None
    if known := zone_names().get(name.lower()):
        return ZoneInfo(known)
    raise Invalid(f"--timezone: {name} is not a time zone; give one such as Europe/Oslo")


def _readers(
    table: Table, columns: Sequence[Column], times: Times, hints: Hints, zone: tzinfo | None
) -> dict[Column, _Reader]:
    """One for each column that the table has. What had to be guessed is added to the table's notes."""
    readers = {}
    if from_steve := _STEVE_HEADINGS.issubset(table.header):
        table.notes.append("Times without a zone are read as UTC, as SteVe stores them")
    for column in columns:
        if not (
            sources := _energy_columns(table) if column is ENERGY_KWH else [column] * (column.name in table.places)
        ):
            continue
        heading, unit = table.heading(sources[0].name), ""
        if column.kind == "number":
            energies = Energies(table, sources, hints.energy_unit)
            heading, unit = energies.heading, "" if energies.unit == "kWh" else f", in {energies.unit}"
            readers[column] = _Reader(heading, energies.kwh)
        elif column.kind == "time":
            read = functools.partial(_instant, table, column, times, UTC if from_steve else None, zone)
            readers[column] = _Reader(heading, read)
        else:
            readers[column] = _Reader(heading, functools.partial(_text, table, column))
        if likeness(column, heading) != 0 or unit:
            table.notes.append(f"{column.name} is read from {heading}{unit}")
    return readers


def _energy_columns(table: Table) -> list[Column]:
    """A meter's reading at the stop is no energy, even if the user says so, while that at the start is there too."""
    has_start = METER_START.name in table.places
    if ENERGY_KWH.name in table.places:
        is_reading = has_start and likeness(METER_STOP, table.heading(ENERGY_KWH.name)) is not None
        return [ENERGY_KWH, METER_START] if is_reading else [ENERGY_KWH]
    if not has_start:
        raise BadFile(
            f"{table.where}: {table.heading(METER_STOP.name)} looks like a meter's reading; name the one at the start "
            "with --column meter_start=HEADING, or the energy with --column energy_kwh=HEADING"
        )
    return [METER_STOP, METER_START]


def _text(table: Table, column: Column, row: TableRow) -> str | None:
    cell = unicodedata.normalize("NFC", " ".join(table.cell(row, column)[:_MAX_CELL_CHARACTERS].split()))
    return None if cell.lower() in _NO_VALUE else cell


def _instant(
    table: Table, column: Column, times: Times, written_in: tzinfo | None, shown_in: tzinfo | None, row: TableRow
) -> datetime | None:
    if not (cell := table.cell(row, column)):
        return None
    try:
        at, has_clock = times.written(cell)
    except NeedsHint:
        raise
    except ValueError:
        raise ValueError("is not a date and time") from None
    if not has_clock and not _omits_midnight(table, column, cell):
        raise ValueError("has no time of day")
    if at.year not in _YEARS:
        raise ValueError(f"is not between {_YEARS[0]} and {_YEARS[-1]}")
    at = times.placed(at, table.zone(column.name, row) or written_in)
    return with_fixed_offset(at.astimezone(UTC).astimezone(shown_in or at.tzinfo))


def _omits_midnight(table: Table, column: Column, cell: str) -> bool:
    """A spreadsheet stores midnight as it does a day alone, so the column's first cells must tell."""
    first = (table.cell(row, column) for row in table.rows[:20])
    return (table.is_workbook or cell.isdecimal()) and any(re.search(r":|^\d{5}[.,]\d", each) for each in first)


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
        rows.append(RecordRow(number, values | {SESSION_ID.name: name}))
    return records._replace(rows=rows)
