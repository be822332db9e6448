"""From a file to rows of typed values. A row that cannot be used is left out, and counted with its reason."""

import functools
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from csms.analysis.reporting.records.columns import ENERGY_KWH, METER_START, METER_STOP, SESSION_ID, UNIT
from csms.analysis.reporting.records.energies import EnergyReader
from csms.common.errors import BadFile, BadValue, Invalid
from csms.common.messages import Message
from csms.common.text import read_file
from csms.tabular.columns import Column, FileHints, heading_rank
from csms.tabular.table import ZONE_COLUMN, Row, Table, read_table
from csms.tabular.times import NeedsHint, NeedsZone, TimeReader, with_fixed_offset, zone_names

MAX_BYTES = 64 << 20
MAX_RECORDS = 500_000

_MAX_CELL_CHARACTERS = 200
_YEARS = range(1990, 2100)
_STEVE_HEADINGS = {"transaction_pk", "start_timestamp"}
_NO_VALUE = {"", "na", "#n/a", "nan", "none"}  # as programs write a missing id
_NO_HINTS = FileHints()

AskForZone = Callable[[], tzinfo | None]


class _ZoneMissing(BadFile):
    """The file's times name no zone, and the hints give none."""


class _Reader(NamedTuple):
    heading: str
    read: Callable[[Row], object]  # None for a gap; raises ValueError


class RecordRow(NamedTuple):
    """One charging record, with the number of its row."""

    number: int
    values: dict[str, Any]  # by column: str, an aware datetime, kWh as a float, or None for an optional gap


@dataclass
class LeftOutRows:
    """The rows that could not be used, by reason. The reasons are keys in the JSON output."""

    rows: dict[str, list[int]] = field(default_factory=dict)  # by reason

    def add(self, reason: str, row: int) -> None:
        """Note that a row is left out."""
        self.rows.setdefault(reason, []).append(row)

    def counts(self) -> dict[str, int]:
        """Return the number of rows for each reason."""
        return {reason: len(rows) for reason, rows in self.rows.items()}

    def lines(self, noun: str = "row") -> list[str]:
        """Return a line for each reason, with its first few rows."""
        return [
            f"{len(rows):,} left out: {reason} ({noun}{'s' * (len(rows) > 1)} "
            f"{', '.join(map(str, rows[:3]))}{', ...' * (len(rows) > 3)})"
            for reason, rows in self.rows.items()
        ]


class ChargingRecords(NamedTuple):
    """The usable rows of a file, and what the user should know about the rest."""

    rows: list[RecordRow]
    left_out: LeftOutRows
    notes: list[str]  # what was guessed, for the user to check
    zone: tzinfo | None  # if the user gave one, or the provider's was needed


def read_records(
    path: Path, columns: Sequence[Column], hints: FileHints = _NO_HINTS, provider_zone: AskForZone = lambda: None
) -> ChargingRecords:
    """Read a file of charging records. Every column of numbers holds energy.

    Where `session_id` is among the columns, every row gets a distinct one.
    `provider_zone` is called only if a time names no zone, so that other files need no server.
    """
    zone = time_zone(hints.timezone)
    too_large = BadFile("records-file-too-large", file=path.name, mib=MAX_BYTES >> 20)
    wanted = [*columns, METER_START, METER_STOP, UNIT, ZONE_COLUMN]
    table = read_table(path.name, read_file(path, MAX_BYTES, too_large=too_large), wanted, hints, MAX_RECORDS)
    try:
        return _records(table, columns, hints, zone)
    except _ZoneMissing:
        if not (default := provider_zone()):
            raise
    records = _records(table, columns, hints, default)
    records.notes.append(f"Times are read in the provider's zone, {default}; --timezone gives another")
    return records


def _records(table: Table, columns: Sequence[Column], hints: FileHints, zone: tzinfo | None) -> ChargingRecords:
    all_times = (table.cell(row, column) for column in columns if column.kind == "time" for row in table.rows)
    times = TimeReader(table.name, all_times, zone, hints.date_order)
    records, faults = ChargingRecords([], LeftOutRows(), [*map(str, table.notes)], zone), list[Message]()
    readers = _readers(table, columns, times, hints.energy_unit, records)
    for row in table.rows:
        values: dict[str, Any] = dict.fromkeys(column.name for column in columns)
        if table.overflows(row):
            records.left_out.add("more cells than headings", row.number)
            faults.append(Message("records-too-many-cells", file=table.name, row=row.number))
            continue
        for column, (heading, read) in readers.items():
            try:
                values[column.name] = read(row)
            except NeedsHint as doubt:
                refusal = _ZoneMissing if isinstance(doubt, NeedsZone) else BadFile
                message = Message("table-bad-cell", file=table.name, row=row.number, heading=heading, reason=doubt)
                raise refusal(message) from None
            except ValueError as fault:
                records.left_out.add(f"{column.name} {fault}", row.number)
                cell = table.cell(row, column)[:_MAX_CELL_CHARACTERS]
                where = Message("table-row", file=table.name, row=row.number)
                faults.append(Message("records-bad-value", where=where, heading=heading, cell=cell, reason=fault))
                break
            if values[column.name] is None and column.required:
                records.left_out.add(f"no {column.name}", row.number)
                break
        else:
            records.rows.append(RecordRow(row.number, values))
    if len(faults) > len(records.rows):
        raise BadFile("records-mostly-unreadable", first=faults[0], bad=len(faults), rows=len(table.rows))
    if not records.rows:
        raise BadFile("records-none-usable", file=table.name, reasons=records.left_out.lines())
    if repeated := times.repeated:
        records.notes.append(f"{repeated} local times came twice as the clocks went back, and are read as the first")
    return _with_distinct_ids(records) if SESSION_ID.name in records.rows[0].values else records


def time_zone(name: str | None) -> ZoneInfo | None:
    """Return the zone that --timezone names, or None if it is not given."""
    if name is None:
        return None
    if known := zone_names().get(name.lower()):
        return ZoneInfo(known)
    raise Invalid("records-unknown-zone", zone=name)


def _readers(
    table: Table, columns: Sequence[Column], times: TimeReader, energy_unit: str | None, records: ChargingRecords
) -> dict[Column, _Reader]:
    """Return a reader for each column that the table has. What had to be guessed is added to the records' notes."""
    readers = {}
    if from_steve := _STEVE_HEADINGS.issubset(table.header):
        records.notes.append("Times without a zone are read as UTC, as SteVe stores them")
    for column in columns:
        if column is not ENERGY_KWH and column.name not in table.places:
            continue
        sources = _energy_columns(table) if column is ENERGY_KWH else [column]
        heading, unit = table.heading(sources[0].name), ""
        if column.kind == "number":
            energies = EnergyReader(table, sources, energy_unit)
            heading, unit = energies.heading, "" if energies.unit == "kWh" else f", in {energies.unit}"
            readers[column] = _Reader(heading, energies.kwh)
        elif column.kind == "time":
            read = functools.partial(_instant, table, column, times, UTC if from_steve else None, records.zone)
            readers[column] = _Reader(heading, read)
        else:
            readers[column] = _Reader(heading, functools.partial(_text, table, column))
        if heading_rank(column, heading) != 0 or unit:
            records.notes.append(f"{column.name} is read from {heading}{unit}")
    return readers


def _energy_columns(table: Table) -> list[Column]:
    """Return the column that holds the energy, or the meter's readings at the stop and at the start.

    A reading at the stop is no energy, even if the user says so, while that at the start is there too.
    """
    has_start = METER_START.name in table.places
    if ENERGY_KWH.name in table.places:
        is_reading = has_start and heading_rank(METER_STOP, table.heading(ENERGY_KWH.name)) is not None
        return [ENERGY_KWH, METER_START] if is_reading else [ENERGY_KWH]
    if not has_start:
        raise BadFile("records-lone-meter-reading", where=table.where, heading=table.heading(METER_STOP.name))
    return [METER_STOP, METER_START]


def _text(table: Table, column: Column, row: Row) -> str | None:
    cell = unicodedata.normalize("NFC", " ".join(table.cell(row, column)[:_MAX_CELL_CHARACTERS].split()))
    return None if cell.lower() in _NO_VALUE else cell


def _instant(
    table: Table, column: Column, times: TimeReader, written_in: tzinfo | None, shown_in: tzinfo | None, row: Row
) -> datetime | None:
    if not (cell := table.cell(row, column)):
        return None
    try:
        at, has_clock = times.written(cell)
    except NeedsHint:
        raise
    except ValueError:
        raise BadValue("records-not-a-time") from None
    if not has_clock and not _omits_midnight(table, column, cell):
        raise BadValue("records-no-time-of-day")
    if at.year not in _YEARS:
        raise BadValue("records-year-out-of-range", first=_YEARS[0], last=_YEARS[-1])
    at = times.placed(at, table.zone(column.name, row) or written_in)
    return with_fixed_offset(at.astimezone(UTC).astimezone(shown_in or at.tzinfo))


def _omits_midnight(table: Table, column: Column, cell: str) -> bool:
    """Return whether a day alone means midnight. A spreadsheet stores both alike, so the first cells must tell."""
    first = (table.cell(row, column) for row in table.rows[:20])
    return (table.is_workbook or cell.isdecimal()) and any(re.search(r":|^\d{5}[.,]\d", each) for each in first)


def _with_distinct_ids(records: ChargingRecords) -> ChargingRecords:
    """Drop repeated rows, and make the ids distinct. Chargers number their own transactions, so ids may repeat."""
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
