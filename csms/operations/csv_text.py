"""Finding the rows and columns in CSV as spreadsheets really save it."""

import codecs
import contextlib
import csv
import difflib
import io
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

from csms.errors import BadFile

if TYPE_CHECKING:  # the offline tools read files without the server's libraries
    from csms.operations.upload import Upload

_SEPARATORS = ",;\t|"
_ROWS_ABOVE_HEADER = 20
_MARKS = {codecs.BOM_UTF8: "utf-8-sig", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

# The header's row number and cells, and the numbered rows below it.
Headed = tuple[int, list[str], Iterator[tuple[int, list[str]]]]


def decoded(name: str, content: bytes, unmarked: Sequence[str] = ("utf-8", "cp1252")) -> str:
    """UTF-8, or UTF-16 with its mark; failing those, what Windows saves in Western Europe."""
    if content.startswith(_WORKBOOK_SIGNATURES):
        raise BadFile(f"{name} is a workbook or an archive; save it as CSV")
    for encoding in [encoding for mark, encoding in _MARKS.items() if content.startswith(mark)] or unmarked:
        with contextlib.suppress(UnicodeDecodeError):
            if "\0" not in (text := content.decode(encoding)):
                return text
    raise BadFile(f"{name} is not text in a known encoding; save it as UTF-8")


def find_header(file: "Upload", keys: list[str]) -> Headed:
    """The first row with a key column."""
    found = first_header(file.name, file.text(), lambda cells: any(column_name(cell) in keys for cell in cells))
    if not found:
        raise BadFile(f"{file.name} has no header row with a column named {keys[0]}; give the right one that heading")
    return found


def first_header(name: str, text: str, is_header: Callable[[list[str]], bool]) -> Headed | None:
    """The header also settles the separator."""
    found = []
    for separator in _SEPARATORS:
        rows = _rows(name, text, separator)
        with contextlib.suppress(BadFile):  # quotes make no sense under the wrong separator
            for number, cells in itertools.islice(rows, _ROWS_ABOVE_HEADER + 1):
                if is_header(cells):
                    found.append((number, cells, rows))
                    break
    return min(found, key=lambda header: (header[0], -len(header[1])), default=None)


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
