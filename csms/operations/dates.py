"""Dates as spreadsheets write them."""

from csms.tabular.dates import split_date


def with_iso_date(text: str) -> str:
    """The text with the date at its start written as 2027-01-31. Raises ValueError if that would take a guess."""
    day, rest = split_date(text)
    return f"{day}{rest}"
