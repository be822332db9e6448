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
    """Return whether a file begins as a workbook does."""
    return content.startswith((_ZIP, _OLD_EXCEL))


def csv_rows(name: str, text: str, separator: str) -> Rows:
    """Yield the rows of the CSV file `name`."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=True)
    number = 0
    try:
        for number, cells in enumerate(reader, start=1):
            yield number, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise BadFile("table-unpaired-quotes", file=name, row=number + 1, reason=error) from None


def workbook_sheets(name: str, content: bytes) -> dict[str, Rows]:
    """Return the rows of each sheet that is not hidden, by the sheet's name."""
    command = [sys.executable, "-P", workbook_process.__file__]
    try:
        parts = zipfile.ZipFile(io.BytesIO(content)).infolist() if content.startswith(_ZIP) else []
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        raise BadFile("workbook-unreadable", file=name) from None
    if sum(part.file_size for part in parts) > MAX_UNPACKED_BYTES:
        raise BadFile("workbook-unpacks-too-large", file=name, mib=MAX_UNPACKED_BYTES >> 20)
    try:
        done = subprocess.run(command, input=content, capture_output=True, timeout=MAX_SECONDS)
    except subprocess.TimeoutExpired:
        raise BadFile("workbook-too-slow", file=name, seconds=MAX_SECONDS) from None
    if done.returncode == workbook_process.LOCKED:
        raise BadFile("workbook-locked", file=name)
    if done.returncode == workbook_process.UNREADABLE:
        raise BadFile("workbook-unreadable", file=name)
    if done.returncode:
        raise BadFile("workbook-too-large", file=name, max=workbook_process.MAX_CELLS)
    return {title: _sheet_rows(rows) for title, rows in json.loads(done.stdout).items()}


def _sheet_rows(rows: list[list[str | float]]) -> Rows:
    for number, cells in enumerate(rows, start=1):
        # A spreadsheet keeps 15 digits. A longer number gets an exponent, which shows that it was rounded.
        yield number, [cell if isinstance(cell, str) else StoredNumber(f"{cell:.15G}") for cell in cells]
