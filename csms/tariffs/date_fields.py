"""Field types for days, months and times as people type them.

A time stays text until the command that uses it knows the time zone of the accounts.
"""

import re
from collections.abc import Callable
from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, StringConstraints, model_validator

from csms.common.errors import BadValue
from csms.operations.declare import Input
from csms.tabular import times

_YEARS = range(1970, 2200)


def read_time(text: str) -> datetime:
    """Return the time in a text, without a zone unless the text has one. Raises ValueError."""
    if (at := times.read_time(text).at).year not in _YEARS:
        raise BadValue("year-out-of-range")
    return at


def to_utc(text: str, zone: tzinfo) -> datetime:
    """Return a typed time in UTC, taking it to be in `zone` unless it names its own. A day alone is its midnight."""
    at = read_time(text)
    return (at if at.tzinfo else at.replace(tzinfo=zone)).astimezone(UTC)


def first_day(month: str) -> date:
    """Return the first day of a month that is written as 2026-11."""
    return date.fromisoformat(f"{month}-01")


def month_after(month: date) -> date:
    """Return the first day of the next month."""
    return (month.replace(day=1) + timedelta(days=31)).replace(day=1)


def checked_by(read: Callable[[str], object]) -> AfterValidator:
    """Return a validator that keeps a text as it was typed, unless reading it raises ValueError."""

    def check(text: str) -> str:
        read(text)
        return text

    return AfterValidator(check)


def _check_month(text: str) -> str:
    if not re.fullmatch(r"\d{4}-(0[1-9]|1[0-2])", text, re.ASCII) or int(text[:4]) not in _YEARS:
        raise BadValue("month-not-readable")
    return text


DayOrTime = Annotated[str, StringConstraints(max_length=50), checked_by(read_time)]
Day = Annotated[date, BeforeValidator(lambda text: read_time(str(text)).date())]
Month = Annotated[str, AfterValidator(_check_month), Field(json_schema_extra={"pattern": "^[0-9]{4}-(0[1-9]|1[0-2])$"})]


class DayRange(Input):
    """Limits a list to a range of days."""

    first: Day | None = Field(
        None,
        alias="from",
        description="The first day to include. A charging session counts on the day that it ends at its site.",
    )
    last: Day | None = Field(None, alias="to", description="The last day to include.")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.first and self.last and self.last < self.first:
            raise BadValue("last-day-before-first")
        return self
