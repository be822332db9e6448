"""Dates as spreadsheets write them."""

import re

_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?!\d)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})(?!\d)")


def with_iso_date(text: str) -> str:
    """The text with the date at its start written as 2027-01-31. Raises ValueError if that would take a guess."""
    if found := _YEAR_FIRST.match(text):
        year, month, day = map(int, found.groups())
    elif found := _YEAR_LAST.match(text):
        day, month, year = int(found[1]), int(found[3]), int(found[4])
        if found[2] != ".":  # with dots, the day always comes first
            if day != month and max(day, month) <= 12:
                raise ValueError(f"{found[0]} could have the day or the month first; write it as 2027-01-31")
            month, day = sorted((day, month))
    else:
        raise ValueError("write it as 2027-01-31, or as 2027-01-31T18:00:00+01:00")
    return f"{year:04}-{month:02}-{day:02}{text[found.end() :]}"
