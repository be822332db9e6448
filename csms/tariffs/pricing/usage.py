"""The input of pricing. Times are microseconds and energy is mWh, so that sums are exact and mostly whole numbers."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal
from fractions import Fraction
from typing import Literal, NamedTuple

SECOND, WH = 1_000_000, 1000
HOUR, KWH = 3600 * SECOND, 1000 * WH

Exact = int | Fraction
Activity = Literal["charging", "parking", "paused", "reservation", "reservation_expired"]

_EPOCH, _MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)


def micros(at: datetime) -> int:
    """Return a time as microseconds since 1970."""
    return (at - _EPOCH) // _MICROSECOND


def instant(at: Exact) -> datetime:
    """Return microseconds since 1970 as a time in UTC."""
    return _EPOCH + int(at) * _MICROSECOND


class ChargingPeriod(NamedTuple):
    """A time with one activity and a constant draw. It is `paused` if we or the charger gave the car nothing."""

    activity: Activity
    length: int
    energy: Exact = 0
    kw: float = 0
    amps: float = 0  # over all phases


class PriceInterval(NamedTuple):
    """An hourly price, and the time in which it holds."""

    start: int
    end: int
    per_kwh: Decimal


class Usage(NamedTuple):
    """All that the price of one charging session can depend on."""

    start: int
    zone: tzinfo
    periods: Sequence[ChargingPeriod]  # one after the other
    priority: str | None = None
    hourly: Sequence[PriceInterval] = ()  # in order
