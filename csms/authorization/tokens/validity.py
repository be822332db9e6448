"""The first and last moment of a token, a grant or a report, as people type them."""

from datetime import UTC, datetime, timedelta, tzinfo
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator

from csms.common.errors import BadValue
from csms.tabular.times import read_time

_YEARS = range(1900, 9001)  # for a moment that is given as a number


def _day_at(offset: timedelta) -> BeforeValidator:
    """Return a validator that reads a time, and a date alone as its midnight plus the offset."""

    def read(value: object) -> object:
        if not isinstance(value, str) or not value:
            return value
        at, has_clock = read_time(value)
        return at if has_clock else at + offset

    return BeforeValidator(read)


def _in_range(at: datetime) -> datetime:
    if at.year not in _YEARS:
        raise BadValue("year-out-of-range")
    return at


# It has no zone unless one was typed. An empty text stands for none at all.
_Typed = Annotated[datetime, AfterValidator(_in_range)] | Literal[""] | None
FirstMoment = Annotated[_Typed, _day_at(timedelta())]
LastMoment = Annotated[_Typed, _day_at(timedelta(days=1))]


def in_zone(typed: datetime | Literal[""] | None, zone: tzinfo) -> datetime | None:
    """Return a typed moment in UTC. One that has no zone of its own is in `zone`, which is the provider's."""
    return (typed if typed.tzinfo else typed.replace(tzinfo=zone)).astimezone(UTC) if typed else None
