"""Days, months and moments as people type them. The books have a time zone, so they are placed in it late."""

import re
from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field, StringConstraints

from csms.tabular import times

_YEARS = range(1970, 2200)


def read_time(text: str) -> datetime:
    """Without a zone, unless the text has one. Raises ValueError."""
    if (at := times.read_time(text).at).year not in _YEARS:
        raise ValueError("the year is out of range")
    return at


def placed(text: str, zone: tzinfo) -> datetime:
    """A day alone is its first moment."""
    at = read_time(text)
    return (at if at.tzinfo else at.replace(tzinfo=zone)).astimezone(UTC)


def first_day(month: str) -> date:
    return date.fromisoformat(f"{month}-01")


def month_after(month: date) -> date:
    return (month.replace(day=1) + timedelta(days=31)).replace(day=1)


def _readable(text: str) -> str:
    read_time(text)
    return text


def _month(text: str) -> str:
    if not re.fullmatch(r"\d{4}-(0[1-9]|1[0-2])", text, re.ASCII) or int(text[:4]) not in _YEARS:
        raise ValueError("write it as 2026-11")
    return text


Moment = Annotated[str, StringConstraints(max_length=50), AfterValidator(_readable)]
Day = Annotated[date, BeforeValidator(lambda text: read_time(str(text)).date())]
Month = Annotated[str, AfterValidator(_month), Field(json_schema_extra={"pattern": "^[0-9]{4}-(0[1-9]|1[0-2])$"})]
