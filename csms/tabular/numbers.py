"""Reading a number as people write it. Files, flags and forms all come through here."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

from csms.common.errors import BadValue

_MAX_CHARACTERS = 100
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d\d?)?", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
_SPACED = re.compile(r"[-+]?\d{1,3}([ '\u2019]\d{3})+([.,]\d*)?")
_NEGATIVE = re.compile(r"\(([\d.,' ]+)\)|([\d.,' ]+)-")  # as accountants write it


class StoredNumber(str):
    """A workbook's cell that holds a number. Its point is a decimal one, however the other cells are written."""


class AmbiguousNumber(BadValue):
    """A number such as 1,234, which is a thousand times larger in London than in Berlin."""


def read_number(text: str, decimal_mark: str | None = None, *, point_is_ambiguous: bool = False) -> Decimal:
    """Read a number such as 1234.5, 1234,5, 1 234,5, 1.234,5 or 1,234.5. Raise `BadValue` if it is none.

    `decimal_mark` settles 1,234 and 1.234. Without it the first is ambiguous, and the second has three decimals;
    with `point_is_ambiguous` that is ambiguous too.
    """
    if len(text) > _MAX_CHARACTERS:
        raise BadValue("value-not-a-number")
    known, text = "." if isinstance(text, StoredNumber) else decimal_mark, _normalize(text)
    if not (mark := _own_mark(text) or known) and ("," in text or (point_is_ambiguous and "." in text)):
        whole, fraction = re.sub("[.,]", "", text), text.replace(",", ".") + "0"
        raise AmbiguousNumber("value-ambiguous-number", text=text, whole=whole, fraction=fraction)
    whole, point, fraction = text.partition(mark or ".")
    if _GROUPED.fullmatch(whole):
        whole = re.sub("[.,]", "", whole)
    if not _PLAIN.fullmatch(plain := f"{whole}.{fraction}" if point else whole):
        raise BadValue("value-not-a-number")
    return Decimal(plain)


def decimal_mark_of(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of a column, if some of its numbers show it and none shows the other."""
    written = (_normalize(cell) for cell in set(cells) if not isinstance(cell, StoredNumber))
    marks = {_own_mark(text) for text in written if re.fullmatch(r"[-+]?[\d.,]*\d", text)} - {None}
    return marks.pop() if len(marks) == 1 else None


def _normalize(text: str) -> str:
    text = re.sub(r"^([-+]) ", r"\1", re.sub("[\u2212\u2013]", "-", unicodedata.normalize("NFKC", text).strip()))
    if negative := _NEGATIVE.fullmatch(text):
        text = f"-{negative[1] or negative[2]}".strip()
    return re.sub(r"[ '\u2019]", "", text) if _SPACED.fullmatch(text) else text


def _own_mark(text: str) -> str | None:
    """Return the decimal mark, if this one number shows it."""
    if not (marks := re.findall("[.,]", text)):
        return None
    if not _GROUPED.fullmatch(text):
        return str(marks[-1])
    return None if len(marks) == 1 else "." if marks[0] == "," else ","
