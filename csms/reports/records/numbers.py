"""Numbers and amounts of energy, with either decimal mark."""

import contextlib
import re
import statistics
from collections.abc import Sequence

from csms.errors import BadFile

MOST_KWH = 2000  # in one charging session

_UNIT = re.compile(r"\s*(k?wh)$", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d\d?)?", re.IGNORECASE)
_PLAIN_MARKS = str.maketrans("\u2212\uff0e\uff0c", "-.,")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
# With no unit given, the middle record tells: kWh up to the first, Wh from the second.
_SURELY_KWH, _SURELY_WH = 200, 1000


def number(text: str, decimal_mark: str | None = None) -> float:
    """Reads 1234.5, 1234,5, 1 234,5 and 1,234.5. A lone mark is a decimal one, unless it is known to group digits."""
    text = re.sub(r"[\s'\u2019]", "", text).translate(_PLAIN_MARKS)
    mark = _decimal_mark(text) or decimal_mark or ("," if "," in text else ".")
    whole, point, fraction = text.rpartition(mark) if mark in text else (text, "", "")
    if _GROUPED.fullmatch(whole) and mark not in whole:
        whole = whole.replace(",", "").replace(".", "")
    if not _NUMBER.fullmatch(plain := f"{whole}.{fraction}" if point else whole):
        raise ValueError("is not a number")
    return float(plain)


def _decimal_mark(text: str) -> str | None:
    marks = re.findall("[.,]", text)
    if not marks:
        return None
    if not _GROUPED.fullmatch(text):
        return str(marks[-1])
    return None if len(marks) == 1 else "." if marks[0] == "," else ","


class Energies:
    """Reads one column as kWh. Its unit and its decimal mark are judged from all its cells."""

    def __init__(self, where: str, heading_words: Sequence[str], cells: Sequence[str], unit: str | None) -> None:
        bare = [_UNIT.sub("", cell) for cell in cells]
        marks = {_decimal_mark(cell) for cell in bare if re.fullmatch(r"[\d.,]+", cell)} - {None}
        self._mark = marks.pop() if len(marks) == 1 else None
        values = []
        for cell in cells:
            with contextlib.suppress(ValueError):
                values.append(number(cell, self._mark))
        middle = statistics.median([value for value in values if value > 0] or [0])
        headed = next((word for word in heading_words if word in ("kwh", "wh")), None)
        self.unit = (unit or headed or ("kwh" if middle <= _SURELY_KWH else "wh")).lower()
        if not unit and (middle >= _SURELY_WH if headed == "kwh" else not headed and _SURELY_KWH < middle < _SURELY_WH):
            raise BadFile(
                f"{where}: a usual value is {middle:g}, which could be kWh or Wh; say which with --energy-unit"
            )

    def kwh(self, cell: str) -> float:
        unit = found[1].lower() if (found := _UNIT.search(cell)) else self.unit
        text = _UNIT.sub("", cell)
        if unit == "wh" and not self._mark and _GROUPED.fullmatch(text):  # no car takes 12.345 Wh
            text = text.replace(",", "").replace(".", "")
        kwh = number(text, self._mark) / (1000 if unit == "wh" else 1)
        if not 0 <= kwh <= MOST_KWH:
            raise ValueError(f"is not between 0 and {MOST_KWH:,} kWh")
        return kwh
