"""When each row of a price file starts, and how long it lasts."""

import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Container
from datetime import UTC, datetime, timedelta, tzinfo

from csms.common.errors import BadFile
from csms.tabular.columns import Column
from csms.tabular.table import ZONE_COLUMN, Row, Table
from csms.tabular.times import NeedsHint, Times, is_date, split_range

_AROUND = "(utc|cet|cest|local|dk|delivery|period|valid|date|datum|dato|time|timestamp|zeit|tid|at|s)*"
_CLOCK = "hours?|time|uhrzeit|stunde|uur|tijd|tid|klokke|mtu|interval|period|zeitraum"
_START = Column(
    "start",
    "time",
    required=True,
    guesses=(
        f"{_AROUND}(start|from|beginn?|anfang|von|fra|van){_AROUND}",
        f"{_AROUND}({_CLOCK}|timestamp|zeitstempel){_AROUND}",
    ),
    unless=("date",),
)
_END = Column("end", "time", guesses=(f"{_AROUND}(ende?|to|until|bis|til|tot){_AROUND}",))
_DATE = Column("date", "time", guesses=("(delivery)?(date|day|datum|dato|tag)(utc|cet)?",))
TIME_COLUMNS = ZONE_COLUMN, _START, _END, _DATE

_STEPS = [timedelta(minutes=minutes) for minutes in (5, 15, 30, 60)]


class _OrderInDoubt(BadFile):
    pass


Timeline = tuple[dict[datetime, int], timedelta]  # the number of the row for each start, and the step


def read_timeline(table: Table, rows: list[Row], priced: Container[int], zone: tzinfo, order: str | None) -> Timeline:
    """`priced` has the numbers of the rows with a price. `order` is that of day and month, if the user gave it."""
    try:
        return _timeline(table, rows, priced, zone, order)
    except _OrderInDoubt as doubt:
        return _in_the_order_that_fits(table, rows, priced, zone, doubt)


def _in_the_order_that_fits(
    table: Table, rows: list[Row], priced: Container[int], zone: tzinfo, doubt: BadFile
) -> Timeline:
    """In a file of several days, the wrong order of day and month makes them a month apart."""
    fitting = []
    for order in ("day-first", "month-first"):
        with contextlib.suppress(BadFile):
            fitting.append(_timeline(table, rows, priced, zone, order))
    if len(fitting) != 1 or not all(re.search(r"\d{4}", _range(table, row)[0]) for row in rows):
        raise doubt
    return fitting[0]


def _timeline(table: Table, rows: list[Row], priced: Container[int], zone: tzinfo, order: str | None) -> Timeline:
    ranges = {row.number: _range(table, row) for row in rows}
    times = Times(table.name, itertools.chain(*ranges.values()), zone, order)
    starts: dict[datetime, int] = {}
    name, lengths, previous = "start" if "start" in table.places else "date", Counter[timedelta](), None
    for row in rows:
        text, end = ranges[row.number]
        try:
            if not text:
                raise ValueError("is empty")
            if re.search(r"[ T]24([:.]00)*$", text):
                raise ValueError("no hour starts at 24; number the hours by their start, from 0 to 23")
            local, own_zone = times.written(text).at, table.zone(name, row) or zone
            if not 1970 <= local.year < 2200:
                raise ValueError("the year is out of range")
            if not (choices := _instants(local, own_zone)):
                if row.number not in priced:  # ENTSO-E keeps an empty row for the hour that the clocks skip
                    continue
                raise ValueError(f"{text} does not exist in {own_zone}; give the file's zone with --timezone")
            if not (unused := [at for at in choices if at not in starts]):
                raise ValueError(f"{text} is also in row {starts[choices[0]]}")
            # Of the hour that comes twice in autumn, the rows' order tells which is meant.
            previous = min(unused, key=lambda at: abs(at - (previous or at)))
            starts[previous] = row.number
            if end:
                lengths[_length(times, local, end)] += 1
        except NeedsHint as doubt:
            raise _OrderInDoubt(str(table.bad_cell(row, name, doubt))) from None
        except ValueError as error:
            raise table.bad_cell(row, name, error) from None
    return starts, _step(table.name, starts, lengths)


def _range(table: Table, row: Row) -> tuple[str, str]:
    """A row's start with its date, and its end if it has one."""
    start, day = table.cell(row, _START), table.cell(row, _DATE)
    start, end = split_range(start if is_date(start) else f"{day} {start}".strip())
    return start, end or table.cell(row, _END)


def _instants(local: datetime, zone: tzinfo) -> list[datetime]:
    """None for a time that the clocks skip, and two for one that they repeat."""
    if local.tzinfo:
        return [local.astimezone(UTC)]
    first, second = (local.replace(tzinfo=zone, fold=fold).astimezone(UTC) for fold in (0, 1))
    return [] if first > second else [first, second]


def _length(times: Times, start: datetime, end: str) -> timedelta:
    """By the clock on the wall. An end such as 18:59 stands for 19:00."""
    at = times.written(end if is_date(end) else f"{start:%Y-%m-%d} {end}").at
    length = at.replace(tzinfo=None) - start.replace(tzinfo=None)
    return _STEPS[0] * round((length if is_date(end) else length % timedelta(days=1)) / _STEPS[0])


def _step(name: str, rows: dict[datetime, int], lengths: Counter[timedelta]) -> timedelta:
    gaps = [(later - earlier, later) for earlier, later in itertools.pairwise(sorted(rows))]
    stated = [length for length, _ in lengths.most_common() if length in _STEPS][:1]
    step = min([*stated, *(gap for gap, _ in gaps)], default=_STEPS[-1])
    if lengths and not stated:
        raise BadFile(f"{name}: a price must last 5, 15, 30 or 60 minutes")
    for gap, at in sorted(gaps, reverse=step in _STEPS):
        if gap != step or step not in _STEPS:
            cause = "a price is missing before it" if step in _STEPS else "rows must be 5, 15, 30 or 60 minutes apart"
            raise BadFile(f"{name}, row {rows[at]}: {cause}")
    return step
