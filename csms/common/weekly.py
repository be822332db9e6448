"""Times that come again each week, such as `mon-fri 07:00-17:00`. They are wall-clock times in some zone."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, time, timedelta, tzinfo
from typing import NamedTuple, Self

from csms.common.errors import BadValue

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY_MINUTES = 24 * 60
_FORM = re.compile(r"([a-z][a-z, -]*?)?\s*(?:(\d\d?)(?:[:.](\d\d))?\s*-\s*(\d\d?)(?:[:.](\d\d))?)?")


class WeeklyWindow(NamedTuple):
    """A span of the day, on some days of the week. It may run past midnight."""

    days: tuple[int, ...]  # on which it begins; Monday is 0
    start_minute: int
    end_minute: int  # not after the start, if it is on the next day

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read days, times, or both. Raises ValueError."""
        parts = _FORM.fullmatch(text.strip().lower())
        if not parts or not parts[0]:
            raise BadValue("weekly-times-unreadable", text=text)
        start, end = (_minute(*parts.group(2, 3)), _minute(*parts.group(4, 5))) if parts[2] else (0, _DAY_MINUTES)
        if start in (end, _DAY_MINUTES):
            raise BadValue("weekly-times-empty", text=text)
        days = {day for span in (parts[1] or "mon-sun").split(",") for day in _days_in_span(span)}
        return cls(tuple(sorted(days)), start, end)

    def covers(self, local: datetime) -> bool:
        """Return whether a local time is in the window."""
        day, minute = local.weekday(), local.hour * 60 + local.minute
        if self.start_minute < self.end_minute:
            return day in self.days and self.start_minute <= minute < self.end_minute
        began_yesterday = (day - 1) % 7 in self.days and minute < self.end_minute
        return began_yesterday or (day in self.days and minute >= self.start_minute)


def split_window(text: str) -> tuple[WeeklyWindow, str]:
    """Read `mon-fri 07:00-17:00=VALUE`. Raises ValueError."""
    times, equals, value = text.partition("=")
    if not equals:
        raise BadValue("weekly-value-missing", text=text)
    return WeeklyWindow.parse(times), value.strip()


def window_edges(windows: Iterable[WeeklyWindow], zone: tzinfo, after: datetime, until: datetime) -> list[datetime]:
    """Return, in order, all the instants at which one of the windows may begin or end."""
    minutes = {minute % _DAY_MINUTES for window in windows for minute in (window.start_minute, window.end_minute)}
    first = after.astimezone(zone).date()
    instants = set()
    for day in (first + timedelta(days=n) for n in range((until - after).days + 2)):
        for minute in minutes:
            local = datetime.combine(day, time(*divmod(minute, 60)), zone)
            early, late = sorted(local.replace(fold=fold).astimezone(UTC) for fold in (0, 1))
            # Where the clocks change, the edge may be the change itself, which is on a quarter of an hour in between.
            quarter = early.replace(minute=early.minute // 15 * 15)
            instants |= {early, late}
            while (quarter := quarter + timedelta(minutes=15)) < late:
                instants.add(quarter)
    return sorted(instant for instant in instants if after < instant <= until)


def _minute(hours: str, minutes: str | None) -> int:
    minute = int(hours) * 60 + int(minutes or 0)
    if int(minutes or 0) > 59 or minute > _DAY_MINUTES:
        raise BadValue("weekly-bad-time", time=f"{hours}:{minutes or '00'}")
    return minute


def _days_in_span(text: str) -> list[int]:
    first, _, last = text.partition("-")
    start, end = _weekday(first), _weekday(last or first)
    return [(start + n) % 7 for n in range((end - start) % 7 + 1)]


def _weekday(text: str) -> int:
    for number, name in enumerate(_DAYS):
        if len(text.strip()) >= 2 and name.startswith(text.strip()):
            return number
    raise BadValue("weekly-bad-day", text=text.strip())


def next_at(time_of_day: time, after: datetime, zone: tzinfo) -> datetime:
    """Return the next instant at which the clocks of a zone show a time of day."""
    day = after.astimezone(zone).date()
    instants = (datetime.combine(day + timedelta(days=n), time_of_day, zone).astimezone(UTC) for n in (0, 1))
    return next(instant for instant in instants if instant > after)
