"""Reading days, times, ranges of time and zones, as people and spreadsheets write them."""

import functools
import re
import unicodedata
from collections.abc import Iterable
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

from csms.common.errors import BadFile, BadValue
from csms.tabular.dates import AmbiguousDate, has_day_first, split_date

_YEARS = range(1900, 9001)  # a card that never ends may be given the year 2999
_MAX_CHARACTERS = 200
_CLOCK = re.compile(
    r"(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?)?"
    r" ?(?:(?P<half>[ap])\.?m\b\.?|uhr|h\b)? ?\(?(?P<zone>[-+a-z][^()]*)?\)?",
    re.IGNORECASE,
)
_BEFORE_CLOCK = re.compile(r"[t, ]*(?:(?:at|um|kl\.?|klo|om|à|-) )?", re.IGNORECASE)
_OFFSET = re.compile(r"(?:utc|gmt)? ?([-+])([01]?\d)(?::?([0-5]\d))?(?: [a-z]{3,5})?")
_UNIX = re.compile(r"(\d{10})(\.\d+|\d{3})?")
_SERIAL = re.compile(r"[3-7]\d{4}([.,]\d+)?")  # a spreadsheet's days since its day 0
_DAY_ZERO = datetime.combine(date(1899, 12, 30), time())
_RANGE = re.compile(r" (?:-|to|bis) | ?[\u2013\u2014] ?")
_HOURS = re.compile(r"((?:.* )?\d\d?(?:[:.]\d\d)?)-(\d\d?(?:[:.]\d\d)?)")
# Abbreviations that have one meaning. People use the winter's all year, so each stands for a region's clocks.
_WINTER = {"cet": "Europe/Brussels", "mez": "Europe/Berlin", "eet": "Europe/Helsinki", "wet": "Europe/Lisbon"}
_SUMMER = {"cest": "Europe/Brussels", "mesz": "Europe/Berlin", "eest": "Europe/Helsinki", "west": "Europe/Lisbon"}
_REGIONS = _WINTER | _SUMMER
_UTC_NAMES = ("z", "utc", "gmt")


class NeedsHint(BadValue):
    """A value that cannot be read until the user says more about the file. The message repeats the value."""


class NeedsZone(NeedsHint):
    """A time names no zone, and none was given."""


class ParsedTime(NamedTuple):
    """A time as it was written. A day with no time of day is its first moment."""

    at: datetime  # without a zone, unless the text has one
    has_clock: bool


def read_time(
    text: str, day_first: bool | None = None, *, year_last: bool = False, zone: tzinfo | None = None
) -> ParsedTime:
    """Read a day, with or without a time of day. Raise `BadValue` if it is none.

    `zone` explains an abbreviation such as EST. `day_first` and `year_last` are as for `split_date`.
    """
    day, rest = split_date(_normalize(text), day_first, year_last=year_last)
    if day.year not in _YEARS:
        raise BadValue("year-out-of-range")
    at = datetime.combine(day, time())
    return ParsedTime(_add_clock(at, _BEFORE_CLOCK.sub("", rest, count=1), zone) if rest else at, has_clock=bool(rest))


def is_date(cell: str) -> bool:
    """Return whether a cell begins with a date, even an ambiguous one."""
    try:
        return bool(_UNIX.fullmatch(cell) or _SERIAL.fullmatch(cell) or split_date(_normalize(cell)))
    except ValueError as fault:
        return isinstance(fault, AmbiguousDate)


def is_clock(cell: str) -> bool:
    """Return whether a cell is a time of day, or a range of them, with no date."""
    return ":" in cell and bool(_CLOCK.fullmatch(split_range(cell)[0]))


def split_range(cell: str) -> tuple[str, str]:
    """Return the start and the end of a range such as `1.3.2027 18:00 - 19:00`. With no range, the end is empty.

    `1.3.2027 18-19` is a range too. But 18:00-05:00 is an offset, so without spaces round the dash the end must be at
    most an hour on.
    """
    cell = _normalize(cell)
    start, *others = _RANGE.split(cell)
    if others and not (is_date(start) and not re.search(r"[ T]\d\d?([:.]\d\d|$)", start)):
        return start, others[-1]
    if (found := _HOURS.fullmatch(cell)) and (" " in cell or not is_date(cell)):
        first, last = (_minutes(clock) for clock in (found[1].rpartition(" ")[2], found[2]))
        if 0 < (last - first) % 1440 <= 60:
            return found[1], found[2]
    return cell, ""


def read_zone(name: str) -> tzinfo | None:
    """Return the time zone for a name such as Europe/Oslo, CET/CEST, UTC or UTC+1."""
    name = name.strip().lower()
    if found := _OFFSET.fullmatch(name):
        offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return timezone(-offset if found[1] == "-" else offset)
    if name in _UTC_NAMES:
        return UTC
    known = _REGIONS.get(name.partition("/")[0]) or zone_names().get(name)
    return ZoneInfo(known) if known else None


@functools.lru_cache(maxsize=100)
def zone_in_heading(heading: str) -> tzinfo | None:
    """Return the time zone that a heading names, as in `MTU (CET/CEST)`, `Start [Europe/Oslo]` or `HourUTC`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z]{3})|(?<=UTC)(?=[A-Z])|(?i:(?=utc\b))|_", " ", _normalize(heading))
    abbreviations = re.findall(rf"(?i)\b(?:(?:utc|gmt)(?: ?[-+][\d:]+)?|{'|'.join(_REGIONS)})\b", spaced)
    names = [*re.findall(r"[A-Za-z]+(?:/[\w-]+)+", heading), *abbreviations]
    return next(filter(None, map(read_zone, names)), None)


def with_fixed_offset(at: datetime) -> datetime:
    """Return a time with a plain offset, so that subtracting and comparing are right when the clocks change."""
    return at.replace(tzinfo=timezone(at.utcoffset() or timedelta()), fold=0)


@functools.cache
def zone_names() -> dict[str, str]:
    """Return the names of all time zones, by their spelling in lower case."""
    return {zone.lower(): zone for zone in available_timezones()}


class TimeReader:
    """A reader of one file's times. Whether the day comes first is judged from all of its `cells`."""

    def __init__(self, name: str, cells: Iterable[str], zone: tzinfo | None, date_order: str | None) -> None:
        self._zone, self._order_given = zone, bool(date_order)
        self.repeated = 0  # local times that came twice, as the clocks went back
        examples = {} if date_order else {has_day_first(cell): cell for cell in cells}
        examples.pop(None, None)
        if len(examples) > 1:
            raise BadFile("table-mixed-date-orders", file=name, day_first=examples[True], month_first=examples[False])
        self._day_first = date_order == "day-first" if date_order else next(iter(examples), None)

    def written(self, cell: str) -> ParsedTime:
        """Read a cell as `read_time` does. It may also be seconds since 1970, or a spreadsheet's count of days."""
        if found := _UNIX.fullmatch(cell):
            return ParsedTime(datetime.fromtimestamp(int(found[1]), UTC), has_clock=True)
        days, _, clock = cell.partition(" ")
        if found := _SERIAL.fullmatch(days):
            at = _DAY_ZERO + timedelta(seconds=round(float(days.replace(",", ".")) * 86400))
            return ParsedTime(_add_clock(at, clock, self._zone) if clock else at, has_clock=bool(found[1] or clock))
        try:
            return read_time(cell, self._day_first, year_last=self._order_given, zone=self._zone)
        except AmbiguousDate as doubt:
            raise NeedsHint("value-needs-date-order", reason=doubt) from None

    def placed(self, at: datetime, zone: tzinfo | None = None) -> datetime:
        """Return a time with a zone: its own, or else `zone`, or else the file's."""
        if at.tzinfo:
            return at
        if not (zone := zone or self._zone):
            raise NeedsZone("value-needs-zone", at=at)
        at = at.replace(tzinfo=zone)
        self.repeated += at.timestamp() < at.replace(fold=1).timestamp()
        return at


def _normalize(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text[:_MAX_CHARACTERS]).replace("\u2212", "-").split())


def _minutes(clock: str) -> int:
    hour, _, minute = clock.replace(".", ":").partition(":")
    return 60 * int(hour) + int(minute or 0)


def _add_clock(midnight: datetime, text: str, zone: tzinfo | None) -> datetime:
    """Return the moment that a time of day, with any zone after it, names on a day."""
    if not (clock := _CLOCK.fullmatch(text)):
        raise BadValue("value-not-a-time")
    hour, minute = int(clock["hour"]), int(clock["minute"] or 0)
    second = float((clock["second"] or "0").replace(",", "."))
    if clock["half"] and hour <= 12:
        hour = hour % 12 + 12 * (clock["half"].lower() == "p")
    if (hour, minute, second) > (24, 0, 0) or minute > 59 or second >= 60:
        raise BadValue("value-not-a-time")
    at = midnight + timedelta(hours=hour, minutes=minute, seconds=second)
    if not (name := (clock["zone"] or "").strip().lower()):
        return at
    for fold in (0, 1):
        if (local := at.replace(tzinfo=zone, fold=fold)).tzname() == name.upper():
            return with_fixed_offset(local)
    if (name in (*_REGIONS, *_UTC_NAMES) or not name.isalpha()) and (named := read_zone(name)):
        return with_fixed_offset(at.replace(tzinfo=named, fold=int(name in _WINTER)))
    if name.isalpha() and 3 <= len(name) <= 5:
        raise NeedsHint("value-ambiguous-zone", zone=name.upper())
    raise BadValue("value-not-a-time")
