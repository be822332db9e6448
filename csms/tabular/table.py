"""From a file to a table: its header, its rows, and the places of the wanted columns."""

import contextlib
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from typing import NamedTuple

from csms.common.errors import BadFile, BadValue
from csms.common.messages import Message
from csms.common.text import printable
from csms.tabular.columns import Column, FileHints, Place, find_columns, heading_rank, matching_places
from csms.tabular.decoding import decode
from csms.tabular.sources import SEPARATORS, Rows, csv_rows, is_workbook, workbook_sheets
from csms.tabular.times import read_zone, zone_in_heading
from csms.tabular.units import PriceUnit, price_unit, read_unit

MAX_COLUMNS = 1000
ZONE_COLUMN = Column("timezone", guesses=("tz|utcoffset|zeitzone|tidssone",))  # in which each row may name its zone

_ROWS_ABOVE_HEADER, _ROWS_TO_JUDGE_BY = 20, 200
_GAPS = {"", "-", "\u2013", "\u2014", "n/a", "null", "\\n"}
_MORE_GAPS = {"na", "nan", "nat", "none", "n/e"}  # among texts, these could be names
_TOTALS = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|totaal|totalt):?", re.IGNORECASE)
_GUARDED = re.compile(r"""^'(?=[\d=+@-])|^="(.*)"$""")  # so that a spreadsheet neither changes nor runs a value


class Row(NamedTuple):
    """One row of a table, with its number in the file, from 1."""

    number: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """A file that has been read: its header, its rows, and the places of the wanted columns."""

    name: str
    header_number: int
    header: list[str]
    rows: list[Row]  # never empty
    places: dict[str, Place]  # by the column's name
    notes: list[Message]  # what the user should know of how it was read
    is_workbook: bool

    @property
    def where(self) -> Message:
        """The file and the row of its header, for a message."""
        return Message("table-row", file=self.name, row=self.header_number)

    @property
    def unread(self) -> list[str]:
        """The headings of the columns that nobody wanted."""
        taken = {place for found in self.places.values() for place in found}
        return [heading for place, heading in enumerate(self.header) if heading and place not in taken]

    def heading(self, name: str) -> str:
        """Return the heading that the file has for a column."""
        return " + ".join(" ".join(self.header[place].split()) for place in self.places[name])

    def cell(self, row: Row, column: Column) -> str:
        """Return a cell's text. It is empty if the column is absent, or the cell only says that it has no value."""
        parts = [row.cells[place] for place in self.places.get(column.name, ()) if place < len(row.cells)]
        cell = parts[0] if len(parts) == 1 else " ".join(parts).strip()
        if cell.startswith(("=", "'")):
            cell = _GUARDED.sub(r"\1", cell)
        return "" if cell.lower() in _GAPS or (column.kind != "text" and cell.lower() in _MORE_GAPS) else cell

    def is_filled(self, row: Row, column: Column) -> bool:
        """Return whether the cell holds anything, even a word such as n/a."""
        return any(row.cells[place] for place in self.places[column.name] if place < len(row.cells))

    def bad_cell(self, row: Row, name: str, reason: Exception) -> BadFile:
        """Return an error of one line that names the file, the row and the column."""
        message = Message("table-bad-cell", file=self.name, row=row.number, heading=self.heading(name), reason=reason)
        for character in {each for each in str(message) if not each.isprintable()}:
            message = message.replace(character, printable(character))
        return BadFile(message)

    def overflows(self, row: Row) -> bool:
        """Return whether a cell lies beyond the last heading, as when a decimal comma was taken for a separator."""
        return any(row.cells[len(self.header) :])

    def zone(self, name: str, row: Row) -> tzinfo | None:
        """Return the time zone that a column's heading names, or else the row's own. Raise `BadValue` on a bad one."""
        if zone := zone_in_heading(self.heading(name)):
            return zone
        if (text := self.cell(row, ZONE_COLUMN)) and not (zone := read_zone(text)):
            raise BadValue("value-unknown-zone", zone=text[:50])
        return zone


class _Fit(NamedTuple):
    is_complete: bool  # the row names every required column
    columns: int


class _HeaderRow(NamedTuple):
    fit: _Fit
    number: int
    header: list[str]
    rows: Rows


def read_table(name: str, content: bytes, columns: Sequence[Column], hints: FileHints, max_rows: int) -> Table:
    """Read the file `name`, and find the columns in it. Raise `BadFile` if that cannot be done without a guess.

    Title rows, empty rows and repeats of the header are left out, and so is a last row of totals.
    """
    given, notes = hints.headings(columns), list[Message]()
    if is_workbook(content):
        sheets = _chosen_sheets(name, content, hints.sheet)
        headers = {title: each for title, rows in sheets.items() if (each := _find_header(rows, columns, given))}
        fitting = [title for title in headers if headers[title].fit.is_complete] or [*headers]
        if len(fitting) > 1:
            raise BadFile("workbook-ambiguous-sheet", file=name, sheets=fitting)
        if fitting and len(sheets) > 1:
            notes.append(Message("workbook-sheet-chosen", sheet=fitting[0]))
        found = headers[fitting[0]] if fitting else None
    else:
        text, encoding = decode(name, content, hints.encoding)
        if not hints.encoding and not encoding.lower().startswith(("utf-8", "ascii")):
            notes.append(Message("table-encoding-guessed", file=name, encoding=encoding))
        tried = (_find_header(csv_rows(name, text, separator), columns, given) for separator in SEPARATORS)
        found = max(filter(None, tried), key=lambda each: (each.fit, -each.number, len(each.header)), default=None)
    if not found:
        raise BadFile("table-no-header", file=name, headings=[column.name for column in columns if column.required])
    filled = (Row(*row) for row in found.rows if _is_data(row[1], found.header))
    rows = [*itertools.islice(filled, max_rows + 1)]
    header = found.header[: max(place for place, heading in enumerate(found.header) if heading) + 1]
    if len(rows) > max_rows:
        raise BadFile("table-too-many-rows", file=name, max=max_rows)
    if len(header) > MAX_COLUMNS:
        raise BadFile("table-too-many-columns", file=name, max=MAX_COLUMNS)
    if rows and _holds_units(rows[0].cells, header, columns):
        units = rows.pop(0).cells + [""] * len(header)
        header = [f"{h} ({u.strip('()[]')})" if u not in _GAPS else h for h, u in zip(header, units, strict=False)]
    if len(rows) > 1 and is_totals_row(rows[-1].cells):
        notes.append(Message("table-totals-left-out", row=rows.pop().number))
    if not rows:
        raise BadFile("table-no-rows", file=name)
    sample = [row.cells for row in rows[:_ROWS_TO_JUDGE_BY]]
    places = find_columns(Message("table-row", file=name, row=found.number), header, sample, columns, given)
    return Table(name, found.number, header, rows, places, notes, is_workbook(content))


def is_totals_row(cells: list[str]) -> bool:
    """Return whether the first cell is a word such as Total, and the others hold no words."""
    label, *sums = filter(None, cells)
    return bool(_TOTALS.fullmatch(label)) and not any(re.search(r"[^\W\d_]{4}|@", cell) for cell in sums)


def _chosen_sheets(name: str, content: bytes, wanted: str | None) -> dict[str, Rows]:
    sheets = workbook_sheets(name, content)
    chosen = {title: rows for title, rows in sheets.items() if not wanted or title.strip().lower() == wanted.lower()}
    if wanted and not chosen:
        raise BadFile("workbook-no-such-sheet", file=name, sheet=wanted, sheets=[*sheets])
    return chosen


def _find_header(rows: Rows, columns: Sequence[Column], given: dict[str, str]) -> _HeaderRow | None:
    """Return the row that names most of the columns, or else the widest, whose headings the user can choose from."""
    top: list[tuple[int, list[str]]] = []
    unreadable = None
    try:
        top.extend(itertools.islice(rows, _ROWS_ABOVE_HEADER + 1))
    except BadFile as fault:  # a wrong separator also gives this, so it is raised only if these rows are read
        unreadable = fault

    def below(number: int) -> Rows:
        yield from top[number:]
        if unreadable:
            raise unreadable
        yield from rows

    fits = {number: _fit(cells[:MAX_COLUMNS], columns, given) for number, cells in top if any(cells)}
    widths = {n: 0 if fits[n].columns else sum(map(bool, cells)) for n, cells in top if n in fits}
    if not (number := max(fits, key=lambda n: (fits[n], widths[n], -n), default=None)):
        return None
    return _HeaderRow(fits[number], number, top[number - 1][1], below(number))


def _fit(cells: list[str], columns: Sequence[Column], given: dict[str, str]) -> _Fit:
    if any(re.fullmatch(r"[-+]?\d[\d.,: /T+Z-]{3,}", cell) for cell in cells[:1]):
        return _Fit(False, 0)  # it begins with a number or a date, as no header does

    def is_named(column: Column) -> bool:
        if (heading := given.get(column.name)) and not heading.isdecimal():
            return bool(matching_places(cells, heading))
        return any(heading_rank(column, cell) is not None for cell in cells if cell)

    present = [column.name for column in columns if is_named(column)]
    return _Fit(not any(column.is_missing(present) for column in columns), len(present))


def _is_data(cells: list[str], header: list[str]) -> bool:
    return any(cells) and cells != header and not cells[0].startswith("```")  # as in a table copied from Markdown


def _holds_units(cells: list[str], header: list[str], columns: Sequence[Column]) -> bool:
    """Return whether a row has nothing but units. Under a heading for text, such as an id, `A` is no unit."""
    texts = [column for column in columns if column.kind == "text"]
    filled = [pair for pair in itertools.zip_longest(header, cells, fillvalue="") if pair[1] not in _GAPS]
    return all(_is_unit(cell) and all(heading_rank(c, heading) is None for c in texts) for heading, cell in filled)


def _is_unit(cell: str) -> bool:
    with contextlib.suppress(ValueError):
        is_plain = read_unit(cell) or read_zone(cell.strip("()[]"))
        return bool(is_plain or (not re.search(r"\d", cell) and price_unit(cell, nothing_else=True) != PriceUnit()))
    return False
