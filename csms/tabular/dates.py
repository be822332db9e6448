"""Reading the date at the start of a text."""

import functools
import re
from datetime import date

from csms.common.errors import BadValue

_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.年]|\. )(\d\d?)(?:[-/.月]|\. )(\d\d?)[日.]?(?!\d)")
_COMPACT = re.compile(r"((?:19|2[01])\d\d)(\d\d)(\d\d)(?!\d)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?![\d:])")
_WORD = r"[^\W\d_]+"
_WEEKDAY = re.compile(rf"{_WORD}\.?,? (?:den |the )?")
_DAY, _MONTH, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th|er|\.)?", rf"(?P<month>{_WORD})\.?", r"(?P<year>\d{4}|\d\d)"
_NAMED = [
    re.compile(rf"{order},?[ /-](?:de )?{_YEAR}(?![\d:])", re.IGNORECASE)
    for order in (rf"{_DAY}[ /-]?(?:de |of )?{_MONTH}", rf"{_MONTH}[ /-]{_DAY}")
]
_LANGUAGES = ("en", "en_GB", "de", "de_AT", "nl", "fr", "es", "it", "pt", "da", "nb", "sv", "fi", "pl", "cs")


class AmbiguousDate(BadValue):
    """A date that does not show the order of its day and month, such as 01/02/2027."""


def split_date(text: str, day_first: bool | None = None, *, year_last: bool = False) -> tuple[date, str]:
    """Return the date at the start of a text, and the text after it. Raise `BadValue` if there is none.

    `day_first` is the order, if it is known. `year_last` says that 27/01/13 does not begin with its year.
    """
    for rest in (text, _without_weekday(text)):
        if found := _YEAR_FIRST.match(rest) or _COMPACT.match(rest):
            year, month, day = map(int, found.groups())
        elif found := _YEAR_LAST.match(rest):
            day, month, year = int(found[1]), int(found[3]), _year(found[4])
            day_first = has_day_first(rest) if day_first is None else day_first
            year_is_plain = len(found[4]) == 4 or found[2] == "." or year_last or int(found[4]) > 31
            if (day_first is None and day != month) or not year_is_plain:
                raise AmbiguousDate("value-ambiguous-day" if year_is_plain else "value-ambiguous-year", text=found[0])
            if not day_first:
                month, day = day, month
        elif (found := _NAMED[0].match(rest) or _NAMED[1].match(rest)) and found["month"].lower() in _months():
            year, month, day = _year(found["year"]), _months()[found["month"].lower()], int(found["day"])
        else:
            continue
        try:
            return date(year, month, day), rest[found.end() :]
        except ValueError:
            raise BadValue("value-no-such-day") from None
    raise BadValue("value-not-a-date")


def has_day_first(text: str) -> bool | None:
    """Return whether the day comes before the month. None if the text does not show it, or begins with the year."""
    if not (found := _YEAR_LAST.match(_without_weekday(text))):
        return None
    if found[2] == "." or int(found[1]) > 12:  # with dots, the day always comes first
        return True
    return False if int(found[3]) > 12 else None


def _without_weekday(text: str) -> str:
    return text[found.end() :] if (found := _WEEKDAY.match(text)) else text


def _year(digits: str) -> int:
    return int(digits) + 2000 * (len(digits) == 2)


@functools.cache
def _months() -> dict[str, int]:
    """Return the number of each month's name, in all of `_LANGUAGES`.

    No name means different months in two of them. Croatian, for one, would clash with Polish.
    """
    from babel.dates import get_month_names  # its tables are large, and seldom needed

    names = {"mrz": 3}  # German Excel's, which Babel lacks
    for language in _LANGUAGES:
        for context in ("format", "stand-alone"):
            for width in ("wide", "abbreviated"):
                listed = get_month_names(width, context, language)
                names |= {name.lower().rstrip("."): number for number, name in listed.items()}
    return names
