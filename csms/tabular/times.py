"""Reading days, times, ranges of time and zones, as people and spreadsheets write them."""

import contextlib
import functools
import re
import unicodedata
from collections.abc import Iterable
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

from csms.common.errors import BadFile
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


class NeedsHint(ValueError):
    """The file cannot be read without a word from the user. The message repeats the value."""


class NeedsZone(NeedsHint):
    """A time names no zone, and none was given."""


class Written(NamedTuple):
    at: datetime  # without a zone, unless the text has one
    has_clock: bool


def read_time(
    text: str, day_first: bool | None = None, *, year_last: bool = False, zone: tzinfo | None = None
) -> Written:
    """A day, with or without a time. Raises ValueError. `zone` explains an abbreviation such as EST."""
    day, rest = split_date(_tidy(text), day_first, year_last=year_last)
    if day.year not in _YEARS:
        raise ValueError("the year is out of range")
    midnight = datetime.combine(day, time())
    if not rest:
        return Written(midnight, has_clock=False)
    return Written(_at(midnight, _BEFORE_CLOCK.sub("", rest, count=1), zone), has_clock=True)


def is_date(cell: str) -> bool:
    with contextlib.suppress(ValueError):
        try:
            return bool(_UNIX.fullmatch(cell) or _SERIAL.fullmatch(cell) or split_date(_tidy(cell)))
        except AmbiguousDate:
            return True
    return False


def is_clock(cell: str) -> bool:
    return ":" in cell and bool(_CLOCK.fullmatch(split_range(cell)[0]))


def split_range(cell: str) -> tuple[str, str]:
    """The start and the end of such as `1.3.2027 18:00 - 19:00` or `1.3.2027 18-19`. With no range, the end is empty.

    Without spaces round the dash, 18:00-05:00 is an offset; so there the end must be at most an hour on.
    """
    cell = _tidy(cell)
    start, *others = _RANGE.split(cell)
    if others and not (is_date(start) and not re.search(r"[ T]\d\d?([:.]\d\d|$)", start)):
        return start, others[-1]
    if (found := _HOURS.fullmatch(cell)) and (" " in cell or not is_date(cell)):
        first, last = (_minutes(clock) for clock in (found[1].rpartition(" ")[2], found[2]))
        if 0 < (last - first) % 1440 <= 60:
            return found[1], found[2]
    return cell, ""


def zone_named(name: str) -> tzinfo | None:
    """For a name such as Europe/Oslo, CET/CEST, UTC or UTC+1."""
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
    """As in `MTU (CET/CEST)`, `Start [Europe/Oslo]` or `HourUTC`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z]{3})|(?<=UTC)(?=[A-Z])|(?i:(?=utc\b))|_", " ", _tidy(heading))
    abbreviations = re.findall(rf"(?i)\b(?:(?:utc|gmt)(?: ?[-+][\d:]+)?|{'|'.join(_REGIONS)})\b", spaced)
    names = [*re.findall(r"[A-Za-z]+(?:/[\w-]+)+", heading), *abbreviations]
    return next(filter(None, map(zone_named, names)), None)


def with_fixed_offset(at: datetime) -> datetime:
    """So that subtracting and comparing are right across a change of the clocks."""
    return at.replace(tzinfo=timezone(at.utcoffset() or timedelta()), fold=0)


@functools.cache
def zone_names() -> dict[str, str]:
    """The names of all zones, by their spelling in lower case."""
    return {zone.lower(): zone for zone in available_timezones()}


class Times:
    """Reads a file's times. Whether the day comes first is judged from all of them."""

    def __init__(self, name: str, cells: Iterable[str], zone: tzinfo | None, date_order: str | None) -> None:
        self._zone, self._order_given = zone, bool(date_order)
        self.repeated = 0  # local times that came twice, as the clocks went back
        examples = {} if date_order else {has_day_first(cell): cell for cell in cells}
        examples.pop(None, None)
        if len(examples) > 1:
            raise BadFile(f"{name}: {examples[True]} has the day first but {examples[False]} the month; use one order")
        self._day_first = date_order == "day-first" if date_order else next(iter(examples), None)

    def written(self, cell: str) -> Written:
        """Besides dates, it takes seconds since 1970 and a spreadsheet's count of days."""
        if found := _UNIX.fullmatch(cell):
            return Written(datetime.fromtimestamp(int(found[1]), UTC), has_clock=True)
        days, _, clock = cell.partition(" ")
        if found := _SERIAL.fullmatch(days):
            at = _DAY_ZERO + timedelta(seconds=round(float(days.replace(",", ".")) * 86400))
            return Written(_at(at, clock, self._zone) if clock else at, has_clock=bool(found[1] or clock))
        try:
            return read_time(cell, self._day_first, year_last=self._order_given, zone=self._zone)
        except AmbiguousDate as doubt:
            raise NeedsHint(f"{doubt}, or say which with --date-order") from None

    def placed(self, at: datetime, zone: tzinfo | None = None) -> datetime:
        """The time in its own zone, or else in `zone`, or else in the file's."""
        if at.tzinfo:
            return at
        if not (zone := zone or self._zone):
            raise NeedsZone(f"{at:%Y-%m-%d %H:%M} has no time zone; give one with --timezone, such as Europe/Oslo")
        at = at.replace(tzinfo=zone)
        self.repeated += at.timestamp() < at.replace(fold=1).timestamp()
        return at


def _tidy(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text[:_MAX_CHARACTERS]).replace("\u2212", "-").split())


def _minutes(clock: str) -> int:
    hour, _, minute = clock.replace(".", ":").partition(":")
    return 60 * int(hour) + int(minute or 0)


def _at(midnight: datetime, text: str, zone: tzinfo | None) -> datetime:
    unreadable = ValueError("is no date and time; write it as 2027-01-31 18:00, or 2027-01-31T18:00:00+01:00")
    if not (clock := _CLOCK.fullmatch(text)):
        raise unreadable
    hour, minute = int(clock["hour"]), int(clock["minute"] or 0)
    second = float((clock["second"] or "0").replace(",", "."))
    if clock["half"] and hour <= 12:
        hour = hour % 12 + 12 * (clock["half"].lower() == "p")
    if (hour, minute, second) > (24, 0, 0) or minute > 59 or second >= 60:
        raise unreadable
    at = midnight + timedelta(hours=hour, minutes=minute, seconds=second)
    if not (name := (clock["zone"] or "").strip().lower()):
        return at
    for fold in (0, 1):
        if (local := at.replace(tzinfo=zone, fold=fold)).tzname() == name.upper():
            return with_fixed_offset(local)
    if (name in (*_REGIONS, *_UTC_NAMES) or not name.isalpha()) and (named := zone_named(name)):
        return with_fixed_offset(at.replace(tzinfo=named, fold=int(name in _WINTER)))
    if name.isalpha() and 3 <= len(name) <= 5:
        raise NeedsHint(f"{name.upper()} names no single time zone; give the one that it stands for with --timezone")
    raise unreadable
