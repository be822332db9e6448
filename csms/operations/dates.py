"""Dates as spreadsheets write them."""

import re

_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?!\d)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})(?!\d)")


class AmbiguousDate(ValueError):
    pass


def with_iso_date(text: str, day_first: bool | None = None) -> str:
    """The text with the date at its start written as 2027-01-31. Raises ValueError if that would take a guess."""
    if found := _YEAR_FIRST.match(text):
        year, month, day = map(int, found.groups())
    elif found := _YEAR_LAST.match(text):
        day, month, year = int(found[1]), int(found[3]), int(found[4])
        if day_first is None:
            day_first = has_day_first(text)
        if day_first is None and day != month:
            raise AmbiguousDate(f"{found[0]} could have the day or the month first; write it as 2027-01-31")
        if not day_first:
            month, day = day, month
    else:
        raise ValueError("write it as 2027-01-31, or as 2027-01-31T18:00:00+01:00")
    return f"{year:04}-{month:02}-{day:02}{text[found.end() :]}"


def has_day_first(text: str) -> bool | None:
    """None unless the text begins with a date that ends in its year and shows its order."""
    if not (found := _YEAR_LAST.match(text)):
        return None
    if found[2] == "." or int(found[1]) > 12:  # with dots, the day always comes first
        return True
    return False if int(found[3]) > 12 else None
