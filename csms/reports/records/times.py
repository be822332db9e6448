"""Instants, as spreadsheets and other programs write them."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, timezone, tzinfo

from csms.errors import BadFile
from csms.operations.dates import AmbiguousDate, has_day_first, with_iso_date

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_NAMED = [
    re.compile(rf"{_WEEKDAY}{order},?[ -](?P<year>\d{{4}}|\d\d)(?![\d:])", re.IGNORECASE)
    for order in (rf"(?P<day>\d\d?)\.?[ -]{_MONTH}", rf"{_MONTH} (?P<day>\d\d?)")
]
_SHORT_YEAR = re.compile(r"(\d\d?([-/.])\d\d?\2)(\d\d)(?!\d)")
_CLOCK = re.compile(
    r"(?P<hour>\d\d?)[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))? ?(?:(?P<half>[ap])\.?m\.?)?"
    r" ?(?P<utc>z|utc|gmt)?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)? ?(?P<name>[a-z]{3,5})?",
    re.IGNORECASE,
)
_UNIX = re.compile(r"(\d{10})(\.\d+|\d{3})?")
_SERIAL = re.compile(r"[3-6]\d{4}([.,]\d+)?")  # a spreadsheet's days since its day 0
_DAY_ZERO = datetime(1899, 12, 30, tzinfo=UTC)
_YEARS = range(1990, 2100)


def is_date(cell: str) -> bool:
    patterns = (_UNIX.fullmatch, _SERIAL.fullmatch, *(named.match for named in _NAMED))
    return bool(re.match(r"\d+([-/.])\d+\1\d+|\d{8}T", cell)) or any(match(cell) for match in patterns)


def is_clock(cell: str) -> bool:
    return ":" in cell and bool(_CLOCK.fullmatch(cell))


class NeedsHint(Exception):
    """The file cannot be read without a word from the user."""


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

    def instant(self, cell: str, *, in_utc: bool = False) -> datetime:
        """With a fixed offset, so that subtracting is right across a change of the clocks."""
        moment = self._read(" ".join(cell.split()))
        if moment.year not in _YEARS:
            raise ValueError(f"is not between {_YEARS[0]} and {_YEARS[-1]}")
        if not moment.tzinfo:
            if not in_utc and not self._zone:
                raise NeedsHint(f"{cell} has no time zone; give one with --timezone, such as Europe/Oslo")
            moment = moment.replace(tzinfo=UTC if in_utc else self._zone)
            self.repeated += moment.timestamp() < moment.replace(fold=1).timestamp()
        moment = moment.astimezone(UTC).astimezone(self._zone or moment.tzinfo)
        return moment.replace(tzinfo=timezone(moment.utcoffset() or timedelta()))

    def _read(self, cell: str) -> datetime:
        if found := _UNIX.fullmatch(cell):
            return datetime.fromtimestamp(int(found[1]), UTC)
        if _SERIAL.fullmatch(cell):
            return (_DAY_ZERO + timedelta(seconds=round(float(cell.replace(",", ".")) * 86400))).replace(tzinfo=None)
        try:
            text = cell if re.match(r"\d{8}T", cell) else self._with_iso_date(cell)
            if len(text) > len("2027-01-31"):
                clock = _CLOCK.fullmatch(text[10:].lstrip("Tt, "))
                return self._at(datetime.fromisoformat(text[:10]), clock) if clock else datetime.fromisoformat(text)
        except AmbiguousDate:
            raise NeedsHint(f"{cell} could have the day or the month first; say which with --date-order") from None
        except ValueError:
            raise ValueError("is not a date and time") from None
        raise ValueError("has no time of day")

    def _with_iso_date(self, cell: str) -> str:
        for named in _NAMED:
            if found := named.match(cell):
                month = _MONTHS.index(found["month"].lower()) + 1
                cell = f"{('20' + found['year'])[-4:]}-{month}-{found['day']}{cell[found.end() :]}"
        if found := _SHORT_YEAR.match(cell):
            if found[2] != "." and not self._order_given:
                raise AmbiguousDate
            cell = f"{found[1]}20{found[3]}{cell[found.end() :]}"
        return with_iso_date(cell, self._day_first)

    def _at(self, day: datetime, clock: re.Match[str]) -> datetime:
        hour, second = int(clock["hour"]), float((clock["second"] or "0").replace(",", "."))
        if clock["half"]:
            hour = hour % 12 + 12 * (clock["half"].lower() == "p")
        midnight = (hour, clock["minute"]) == (24, "00")
        moment = day.replace(hour=0 if midnight else hour, minute=int(clock["minute"]))
        moment += timedelta(days=midnight, seconds=second)
        if clock["sign"] or clock["utc"]:
            offset = timedelta(hours=int(clock["hours"] or 0), minutes=int(clock["minutes"] or 0))
            return moment.replace(tzinfo=timezone(-offset if clock["sign"] == "-" else offset))
        if not clock["name"]:
            return moment
        for fold in (0, 1):
            if (local := moment.replace(tzinfo=self._zone, fold=fold)).tzname() == clock["name"].upper():
                return local
        raise NeedsHint(f"{clock['name']} names no single time zone; give the one that it stands for with --timezone")
