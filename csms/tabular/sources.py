"""The rows of a CSV file or of a workbook's sheets, with every cell as text."""

import csv
import io
import json
import subprocess
import sys
import zipfile
from collections.abc import Iterator

from csms.common.errors import BadFile
from csms.tabular import workbook_process
from csms.tabular.numbers import StoredNumber

Rows = Iterator[tuple[int, list[str]]]  # each with its number, from 1

SEPARATORS = ",;\t|"
MAX_UNPACKED_BYTES, MAX_SECONDS = 256 << 20, 60

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(content: bytes) -> bool:
    return content.startswith((_ZIP, _OLD_EXCEL))


def csv_rows(name: str, text: str, separator: str) -> Rows:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=True)
    number = 0
    try:
        for number, cells in enumerate(reader, start=1):
            yield number, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise BadFile(f"{name}, row {number + 1}: the quotes do not pair up ({error})") from None


def workbook_sheets(name: str, content: bytes) -> dict[str, Rows]:
    """The sheets that are not hidden, by their names."""
    if content.startswith(_ZIP) and _unpacked_bytes(name, content) > MAX_UNPACKED_BYTES:
        raise BadFile(f"{name} unpacks to over {MAX_UNPACKED_BYTES >> 20} MiB; copy the table to a new workbook")
    command = [sys.executable, "-P", workbook_process.__file__]
    try:
        done = subprocess.run(command, input=content, capture_output=True, timeout=MAX_SECONDS)
    except subprocess.TimeoutExpired:
        raise BadFile(f"{name} takes over {MAX_SECONDS} s to read; save the table as CSV") from None
    if done.returncode == workbook_process.LOCKED:
        raise BadFile(f"{name} is protected by a password; save it without one")
    if done.returncode == workbook_process.UNREADABLE:
        raise _unreadable(name)
    if done.returncode:
        raise BadFile(
            f"{name} is damaged or too large: a workbook may span {workbook_process.MAX_CELLS:,} cells, "
            "empty ones included; copy the table to a new one"
        )
    return {title: _sheet_rows(rows) for title, rows in json.loads(done.stdout).items()}


def _unpacked_bytes(name: str, content: bytes) -> int:
    try:
        return sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        raise _unreadable(name) from None


def _unreadable(name: str) -> BadFile:
    return BadFile(f"{name} is an archive or a damaged workbook; unpack it, or save it again as .xlsx or CSV")


def _sheet_rows(rows: list[list[str | float]]) -> Rows:
    for number, cells in enumerate(rows, start=1):
        # A spreadsheet keeps 15 digits. A longer number gets an exponent, which shows that it was rounded.
        yield number, [cell if isinstance(cell, str) else StoredNumber(f"{cell:.15G}") for cell in cells]
