"""Finding the rows and columns in CSV as spreadsheets really save it."""

import contextlib
import csv
import difflib
import io
import itertools
import re
from collections.abc import Iterator, Sequence

from csms.errors import BadFile
from csms.operations.upload import Upload

_SEPARATORS = ",;\t|"
_ROWS_ABOVE_HEADER = 20


def find_header(file: Upload, keys: list[str]) -> tuple[int, list[str], Iterator[tuple[int, list[str]]]]:
    """The first row with a key column, which also settles the separator."""
    text, found = file.text(), []
    for separator in _SEPARATORS:
        rows = _rows(file.name, text, separator)
        with contextlib.suppress(BadFile):  # quotes make no sense under the wrong separator
            for number, cells in itertools.islice(rows, _ROWS_ABOVE_HEADER + 1):
                if any(column_name(cell) in keys for cell in cells):
                    found.append((number, cells, rows))
                    break
    if not found:
        raise BadFile(f"{file.name} has no header row with a column named {keys[0]}")
    return min(found, key=lambda header: (header[0], -len(header[1])))


def _rows(name: str, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=True)
    number = 0
    try:
        for number, cells in enumerate(reader, start=1):
            yield number, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise BadFile(f"{name}, row {number + 1}: the quotes do not pair up ({error})") from None


def column_name(cell: str) -> str:
    return re.sub(r"[\s_-]+", "_", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell).lower().replace("e-mail", "email")).strip(
        "_"
    )


def ignored_columns(name: str, row: int, columns: list[str], known: Sequence[str]) -> list[str]:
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
