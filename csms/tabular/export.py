"""Writing lists as CSV that is safe to open in a spreadsheet."""

import csv
import io
import json
import re
from typing import Any

from csms.common.text import printable


def as_csv(records: list[dict[str, Any]], *, header: bool = True) -> str:
    """Return records as CSV, with every field. A byte order mark is added where Excel needs it to read UTF-8."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([*record] for record in records[:1] if header)
    writer.writerows(map(_csv_cell, record.values()) for record in records)
    return ("" if text.getvalue().isascii() else "\ufeff") + text.getvalue()


def _csv_cell(value: object) -> str:
    if value is None or isinstance(value, bool):
        return {None: "", True: "yes", False: "no"}[value]
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        value = "|".join(value)
    text = printable(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))
    # A spreadsheet would run these as formulas, also after a semicolon where that is its separator.
    return text if re.fullmatch(r"-\d+(\.\d+)?", text) else re.sub(r'(^|;)(?=[\s"]*[=+@-])', r"\1'", text)
