"""Reading CSV as spreadsheets really save it."""

import contextlib
import csv
import difflib
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from pydantic import ValidationError

from csms.errors import BadFile, Failure
from csms.operations.declare import Input
from csms.operations.fields import as_invalid
from csms.operations.upload import Upload

Item = TypeVar("Item", bound=Input)

MOST_ROWS = 100_000

_SEPARATORS = ",;\t|"
_ROWS_ABOVE_HEADER = 20
_TOTALS = ("total", "totals", "grand total", "sum")
# What a spreadsheet makes of a long number. The digits that it dropped are gone.
_ROUNDED_NUMBER = re.compile(r"\d([.,]\d+)?E\+\d+", re.IGNORECASE)


class ItemRefused(Exception):
    """One of several items cannot be added. `add` and `import` share their code, and each reports it in its way."""

    def __init__(self, index: int, failure: Failure) -> None:
        self.index, self.failure = index, failure


@contextlib.contextmanager
def single_item() -> Iterator[None]:
    try:
        yield
    except ItemRefused as refused:
        raise refused.failure from None


@dataclass(frozen=True)
class Sheet(Generic[Item]):
    name: str
    items: list[Item]
    row_numbers: list[int]
    ignored_columns: list[str]

    @contextlib.contextmanager
    def naming_rows(self) -> Iterator[None]:
        try:
            yield
        except ItemRefused as refused:
            raise _bad_row(self.name, self.row_numbers[refused.index], refused.failure) from None


def read_sheet(file: Upload, model: type[Item]) -> Sheet[Item]:
    """One item a row, with the model's fields as columns. An `id` column is required, and its values are distinct."""
    header_number, header, rows = _find_header(file)
    columns = [_column_name(cell) for cell in header]
    sheet = Sheet[Item](file.name, [], [], _ignored_columns(file.name, header_number, columns, [*model.model_fields]))
    first_rows: dict[str, int] = {}
    for number, cells in rows:
        if not any(cells) or cells == header or cells[0].startswith("```"):
            continue
        if len(sheet.items) == MOST_ROWS:
            raise BadFile(f"{file.name} has more than {MOST_ROWS:,} rows; split it")
        try:
            fields = _fields(columns, cells, [*model.model_fields])
            if (first := first_rows.setdefault(fields["id"].lower(), number)) != number:
                raise Failure(f"{fields['id']} is also in row {first}", field="id")
            sheet.items.append(model.model_validate(fields))
        except ValidationError as error:
            raise _bad_row(file.name, number, as_invalid(error)) from None
        except Failure as failure:
            raise _bad_row(file.name, number, failure) from None
        sheet.row_numbers.append(number)
    if not sheet.items:
        raise BadFile(f"{file.name} has a header but no rows")
    return sheet


def _find_header(file: Upload) -> tuple[int, list[str], Iterator[tuple[int, list[str]]]]:
    """The first row with an `id` column, which also settles the separator."""
    text, found = file.text(), []
    for separator in _SEPARATORS:
        rows = _rows(file.name, text, separator)
        with contextlib.suppress(BadFile):  # quotes make no sense under the wrong separator
            for number, cells in itertools.islice(rows, _ROWS_ABOVE_HEADER + 1):
                if "id" in map(_column_name, cells):
                    found.append((number, cells, rows))
                    break
    if not found:
        raise BadFile(f"{file.name} has no header row with a column named id")
    return min(found, key=lambda header: (header[0], -len(header[1])))


def _rows(name: str, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=True)
    number = 0
    try:
        for number, cells in enumerate(reader, start=1):
            yield number, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise BadFile(f"{name}, row {number + 1}: the quotes do not pair up ({error})") from None


def _column_name(cell: str) -> str:
    return re.sub(r"[\s_-]+", "_", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell).lower()).strip("_")


def _ignored_columns(name: str, row: int, columns: list[str], known: Sequence[str]) -> list[str]:
    ignored = [column for column in columns if column and column not in known]
    for column in known:
        if columns.count(column) > 1:
            raise BadFile(f"{name}, row {row}: the column {column} appears twice")
    absent = [column for column in known if column not in columns]
    for column in ignored:
        # Ignoring a misspelt column would silently give every row the default.
        alike = difflib.get_close_matches(column, absent, cutoff=0.8) or [a for a in absent if column.startswith(a)]
        if alike:
            raise BadFile(f"{name}, row {row}: there is no column {column}; did you mean {alike[0]}?")
    return ignored


def _fields(columns: list[str], cells: list[str], known: Sequence[str]) -> dict[str, str]:
    fields = {}
    for column, cell in itertools.zip_longest(columns, cells, fillvalue=""):
        if cell and not column:
            raise Failure("a cell has no heading; put quotes round any value that holds the separator")
        if cell and column in known:
            if column in ("id", "password") and _ROUNDED_NUMBER.fullmatch(cell):
                raise Failure("a spreadsheet has rounded this number; format the column as text", field=column)
            fields[column] = cell
    if "id" not in fields:
        raise Failure("is empty", field="id")
    if any(cell.lower().rstrip(":") in _TOTALS for cell in (fields["id"], cells[0])):
        raise Failure("this looks like a row of totals; delete it")
    return fields


def _bad_row(name: str, row: int, failure: Failure) -> BadFile:
    column = f", column {failure.field}" if failure.field else ""
    return BadFile(f"{name}, row {row}{column}: {failure}; nothing was imported")
