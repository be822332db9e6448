"""Writing lists as CSV that is safe to open in a spreadsheet."""

import csv
import io
import json
import re
from decimal import Decimal
from typing import Any

from csms.common.text import printable


def as_csv(records: list[dict[str, Any]], *, header: bool = True, decimal_comma: bool = False) -> str:
    """Return records as CSV, with every field. A byte order mark is added where Excel needs it to read UTF-8.

    With `decimal_comma`, semicolons part the columns, and each `Decimal` has a comma.
    """
    text = io.StringIO()
    writer = csv.writer(text, delimiter=";" if decimal_comma else ",", lineterminator="\n")
    writer.writerows([*record] for record in records[:1] if header)
    writer.writerows([_csv_cell(value, decimal_comma) for value in record.values()] for record in records)
    return ("" if text.getvalue().isascii() else "\ufeff") + text.getvalue()


def _csv_cell(value: object, decimal_comma: bool) -> str:
    if isinstance(value, Decimal):
        return f"{value:f}".replace(".", "," if decimal_comma else ".")
    if value is None or isinstance(value, bool):
        return {None: "", True: "yes", False: "no"}[value]
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        value = "|".join(value)
    text = printable(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))
    # A spreadsheet would run these as formulas, also after a semicolon or a comma where that is its separator.
    start = "(^|[;,])" if decimal_comma else "(^|;)"
    return text if re.fullmatch(r"-\d+(\.\d+)?", text) else re.sub(start + r'(?=[\s"]*[=+@-])', r"\1'", text)
