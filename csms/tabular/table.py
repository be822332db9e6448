"""From a file to a table: its header, its rows, and the places of the wanted columns."""

import contextlib
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from typing import NamedTuple

from csms.common.errors import BadFile
from csms.common.text import printable
from csms.tabular.columns import Column, Hints, Places, likeness, locate, named
from csms.tabular.decoding import decode
from csms.tabular.sources import SEPARATORS, Rows, csv_rows, is_workbook, workbook_sheets
from csms.tabular.times import zone_in_heading, zone_named
from csms.tabular.units import PriceUnit, price_unit, unit_named

MAX_COLUMNS = 1000
# For a reader of times that lets each row name its zone.
ZONE_COLUMN = Column("timezone", guesses=("tz|utcoffset|zeitzone|tidssone",))

_ROWS_ABOVE_HEADER, _ROWS_TO_JUDGE_BY = 20, 200
_GAPS = {"", "-", "\u2013", "\u2014", "n/a", "null", "\\n"}
_MORE_GAPS = {"na", "nan", "nat", "none", "n/e"}  # among texts, these could be names
_TOTALS = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|totaal|totalt):?", re.IGNORECASE)
# Ways to keep a spreadsheet from changing a value, or from running it.
_GUARDED = re.compile(r"""^'(?=[\d=+@-])|^="(.*)"$""")


class Row(NamedTuple):
    number: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    name: str
    header_number: int
    header: list[str]
    rows: list[Row]  # never empty
    places: Places
    notes: list[str]  # what the user should know of how it was read
    is_workbook: bool

    @property
    def where(self) -> str:
        return f"{self.name}, row {self.header_number}"

    @property
    def unread(self) -> list[str]:
        """The headings of the columns that nobody wanted."""
        taken = {place for found in self.places.values() for place in found}
        return [heading for place, heading in enumerate(self.header) if heading and place not in taken]

    def heading(self, name: str) -> str:
        return " + ".join(" ".join(self.header[place].split()) for place in self.places[name])

    def cell(self, row: Row, column: Column) -> str:
        """Empty where the column is absent, or the cell only says that it has no value."""
        parts = [row.cells[place] for place in self.places.get(column.name, ()) if place < len(row.cells)]
        cell = parts[0] if len(parts) == 1 else " ".join(parts).strip()
        if cell.startswith(("=", "'")):
            cell = _GUARDED.sub(r"\1", cell)
        return "" if cell.lower() in _GAPS or (column.kind != "text" and cell.lower() in _MORE_GAPS) else cell

    def is_filled(self, row: Row, column: Column) -> bool:
        return any(row.cells[place] for place in self.places[column.name] if place < len(row.cells))

    def bad_cell(self, row: Row, name: str, cause: Exception) -> BadFile:
        return BadFile(printable(f"{self.name}, row {row.number}, column {self.heading(name)}: {cause}"))

    def overflows(self, row: Row) -> bool:
        """Whether a cell lies beyond the last heading, as when a decimal comma was taken for a separator."""
        return any(row.cells[len(self.header) :])

    def zone(self, name: str, row: Row) -> tzinfo | None:
        """The zone that a column's heading names, or else the row's own. Raises ValueError."""
        if zone := zone_in_heading(self.heading(name)):
            return zone
        if (text := self.cell(row, ZONE_COLUMN)) and not (zone := zone_named(text)):
            raise ValueError(f"is in {text[:50]}, which is not a time zone")
        return zone


class _Headed(NamedTuple):
    fit: tuple[bool, int]  # whether it has every required column, and how many in all
    number: int
    header: list[str]
    rows: Rows


def read_table(name: str, content: bytes, columns: Sequence[Column], hints: Hints, most_rows: int) -> Table:
    """Title rows, empty rows and repeats of the header are left out, and so is a last row of totals."""
    given, notes = hints.headings(columns), list[str]()
    if is_workbook(content):
        found = _in_workbook(name, workbook_sheets(name, content), columns, given, hints.sheet, notes)
    else:
        text, encoding = decode(name, content, hints.encoding)
        if not hints.encoding and not encoding.lower().startswith(("utf-8", "ascii")):
            notes.append(f"{name} is not UTF-8, and is read as {encoding}; if letters look wrong, give --encoding")
        tried = (_headed(csv_rows(name, text, separator), columns, given) for separator in SEPARATORS)
        found = max(filter(None, tried), key=lambda each: (each.fit, -each.number, len(each.header)), default=None)
    if not found:
        needed = ", ".join(column.name for column in columns if column.required)
        raise BadFile(f"{name} has no header row; it needs these headings: {needed}")
    filled = (Row(*row) for row in found.rows if _is_data(row[1], found.header))
    rows, header = [*itertools.islice(filled, most_rows + 1)], _trimmed(found.header)
    if len(rows) > most_rows:
        raise BadFile(f"{name} has more than {most_rows:,} rows; split it")
    if len(header) > MAX_COLUMNS:
        raise BadFile(f"{name} has more than {MAX_COLUMNS:,} columns")
    if rows and _holds_units(rows[0].cells, header, columns):
        units = rows.pop(0).cells + [""] * len(header)
        header = [f"{h} ({u.strip('()[]')})" if u not in _GAPS else h for h, u in zip(header, units, strict=False)]
    if len(rows) > 1 and is_totals(rows[-1].cells):
        notes.append(f"Row {rows.pop().number} holds totals, and is left out")
    if not rows:
        raise BadFile(f"{name} has a header but no rows")
    sample = [row.cells for row in rows[:_ROWS_TO_JUDGE_BY]]
    places = locate(f"{name}, row {found.number}", header, sample, columns, given)
    return Table(name, found.number, header, rows, places, notes, is_workbook(content))


def is_totals(cells: list[str]) -> bool:
    """Whether the first is a word such as Total, and the others hold no words."""
    label, *sums = filter(None, cells)
    return bool(_TOTALS.fullmatch(label)) and not any(re.search(r"[^\W\d_]{4}|@", cell) for cell in sums)


def _in_workbook(
    name: str,
    sheets: dict[str, Rows],
    columns: Sequence[Column],
    given: dict[str, str],
    wanted: str | None,
    notes: list[str],
) -> _Headed | None:
    chosen = [title for title in sheets if not wanted or title.strip().lower() == wanted.lower()]
    if wanted and not chosen:
        raise BadFile(f"{name} has no sheet {wanted}. Its sheets are: {', '.join(sheets)}")
    headed = {title: found for title in chosen if (found := _headed(sheets[title], columns, given))}
    fitting = [title for title, found in headed.items() if found.fit[0]] or [*headed]
    if len(fitting) > 1:
        raise BadFile(f"{name}: the table could be on the sheet {' or '.join(fitting)}; say which with --sheet")
    if fitting and len(chosen) > 1:
        notes.append(f"The sheet {fitting[0]} is read")
    return headed[fitting[0]] if fitting else None


def _headed(rows: Rows, columns: Sequence[Column], given: dict[str, str]) -> _Headed | None:
    """The row that names most of the columns; failing that, the widest, whose headings the user can choose from."""
    top: list[tuple[int, list[str]]] = []
    unreadable = None
    try:
        top.extend(itertools.islice(rows, _ROWS_ABOVE_HEADER + 1))
    except BadFile as fault:  # quotes make no sense under the wrong separator, so it is told only if that is right
        unreadable = fault

    def below(number: int) -> Rows:
        yield from top[number:]
        if unreadable:
            raise unreadable
        yield from rows

    fits = {number: _fit(cells[:MAX_COLUMNS], columns, given) for number, cells in top if any(cells)}
    widths = {number: 0 if fits.get(number, (0, 0))[1] else sum(map(bool, cells)) for number, cells in top}
    if not (number := max(fits, key=lambda n: (fits[n], widths[n], -n), default=None)):
        return None
    return _Headed(fits[number], number, top[number - 1][1], below(number))


def _fit(cells: list[str], columns: Sequence[Column], given: dict[str, str]) -> tuple[bool, int]:
    if any(re.fullmatch(r"[-+]?\d[\d.,: /T+Z-]{3,}", cell) for cell in cells[:1]):
        return False, 0  # it begins with a number or a date, as no header does
    present = [
        column.name
        for column in columns
        if (
            named(cells, given[column.name])
            if given.get(column.name) and not given[column.name].isdecimal()
            else any(likeness(column, cell) is not None for cell in cells if cell)
        )
    ]
    return not any(column.is_missing(present) for column in columns), len(present)


def _trimmed(header: list[str]) -> list[str]:
    return header[: max(place for place, heading in enumerate(header) if heading) + 1]


def _is_data(cells: list[str], header: list[str]) -> bool:
    return any(cells) and cells != header and not cells[0].startswith("```")


def _holds_units(cells: list[str], header: list[str], columns: Sequence[Column]) -> bool:
    """Whether a row has nothing but units. Under a heading for text, such as an id, `A` is no unit."""
    texts = [column for column in columns if column.kind == "text"]
    for heading, cell in itertools.zip_longest(header, cells, fillvalue=""):
        if cell not in _GAPS and (any(likeness(each, heading) is not None for each in texts) or not _is_unit(cell)):
            return False
    return True


def _is_unit(cell: str) -> bool:
    with contextlib.suppress(ValueError):
        is_plain = unit_named(cell) or zone_named(cell.strip("()[]"))
        return bool(is_plain or (not re.search(r"\d", cell) and price_unit(cell, nothing_else=True) != PriceUnit()))
    return False
