"""Hourly prices as CSV."""

import itertools
import re
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal
from typing import NamedTuple

from csms.errors import BadFile
from csms.money import to_places
from csms.operations.csv_text import column_name, find_header
from csms.operations.dates import has_day_first, with_iso_date
from csms.operations.sheet import MOST_ROWS
from csms.operations.upload import Upload
from csms.tariffs.moments import read_time
from csms.text import printable

_PRICE_COLUMNS = ["price", "per_kwh", "price_per_kwh", "per_mwh", "price_per_mwh"]
_START_COLUMNS = ("start", "from", "time", "hour", "timestamp", "datetime", "date_time", "date")
_STEPS = [timedelta(minutes=minutes) for minutes in (5, 15, 30, 60)]
_MOST_PER_KWH = 1_000_000


class PricedTime(NamedTuple):
    start: datetime
    end: datetime
    per_kwh: Decimal


def read_prices(file: Upload, zone: tzinfo, currency: str, *, per_mwh: bool) -> list[PricedTime]:
    """In order. Each lasts for the file's step, which is an hour unless its times are closer."""
    header_row, header, rows = find_header(file, _PRICE_COLUMNS)
    columns = [*map(column_name, header)]
    price_column, *others = [name for name in columns if name in _PRICE_COLUMNS]
    starts = [name for name in _START_COLUMNS if name in columns][:1]
    if others or not starts or columns.count(starts[0]) > 1:
        raise BadFile(f"{file.name}, row {header_row}: it needs one column start and one column price")
    if starts[0] in ("start", "from", "time", "hour") and "date" in columns:
        starts.insert(0, "date")
    divisor = 1000 if per_mwh or price_column.endswith("mwh") else 1
    cells_by_row = {number: cells for number, cells in itertools.islice(rows, 2 * MOST_ROWS) if _is_data(cells, header)}
    if len(cells_by_row) > MOST_ROWS or next(rows, None):
        raise BadFile(f"{file.name} has more than {MOST_ROWS:,} rows; split it")
    records = {number: dict(zip(columns, cells, strict=False)) for number, cells in cells_by_row.items()}
    comma_is_decimal = any(re.search(r",(\d\d?|\d{4,})\b|\b0,", r.get(price_column, "")) for r in records.values())
    orders = {has_day_first(record.get(name, "")) for record in records.values() for name in starts} - {None}
    day_first = orders.pop() if len(orders) == 1 else None
    found: dict[datetime, tuple[int, Decimal]] = {}
    previous = None
    for number, record in records.items():
        column = starts[-1]
        try:
            if any(cells_by_row[number][len(columns) :]):
                column = price_column
                raise ValueError("a cell has no heading; put quotes round a price with a decimal comma")
            texts = [record.get(name, "") for name in starts]
            if not (text := (texts[-1] if len(texts[-1]) > 11 else " ".join(texts)).strip()):
                raise ValueError("is empty")
            previous = _start(with_iso_date(text, day_first), zone, previous, found)
            column = price_column
            found[previous] = number, to_places(_price(record.get(column, ""), currency, comma_is_decimal) / divisor, 8)
        except ValueError as error:
            raise BadFile(f"{file.name}, row {number}, column {column}: {printable(str(error))}") from None
    if not found:
        raise BadFile(f"{file.name} has a header but no rows")
    step = _step(file.name, {at: number for at, (number, _) in found.items()})
    return [PricedTime(at, at + step, per_kwh) for at, (_, per_kwh) in sorted(found.items())]


def _is_data(cells: list[str], header: list[str]) -> bool:
    return any(cells) and cells != header and not cells[0].startswith("```")


def _start(text: str, zone: tzinfo, previous: datetime | None, found: dict[datetime, tuple[int, Decimal]]) -> datetime:
    """Of the hour that comes twice in autumn, the rows' order tells which is meant."""
    local = read_time(text)
    if local.tzinfo:
        choices = [local.astimezone(UTC)]
    else:
        choices = [local.replace(tzinfo=zone, fold=fold).astimezone(UTC) for fold in (0, 1)]
        if choices[0] > choices[1]:
            raise ValueError(f"{text} does not exist in {zone}; give the file's zone with --timezone")
    unused = [at for at in choices if at not in found]
    if not unused:
        raise ValueError(f"{text} is also in row {found[choices[0]][0]}")
    return min(unused, key=lambda at: abs(at - (previous or at)))


def _price(text: str, currency: str, comma_is_decimal: bool) -> Decimal:
    number = re.sub(rf"\s|{currency}|[€$£¥]", "", text).replace("−", "-")
    if re.fullmatch(rf"-?[1-9]\d{{0,2}}[{'.' if comma_is_decimal else ','}]\d{{3}}", number):
        whole, fraction = re.sub("[.,]", "", number), number.replace(",", ".") + "0"
        raise ValueError(f"{text} could be {whole} or {fraction}; write one of those")
    if "," in number and "." in number:  # the first separates thousands
        number = number.replace(min(",", ".", key=number.index), "")
    if not re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d\d?)?", number, re.ASCII):
        raise ValueError(f"{text[:50]} is not a price in {currency}" if text else "is empty")
    if abs(price := Decimal(number.replace(",", "."))) > _MOST_PER_KWH:
        raise ValueError(f"is over {_MOST_PER_KWH:,}")
    return price


def _step(name: str, rows: dict[datetime, int]) -> timedelta:
    gaps = [(later - earlier, later) for earlier, later in itertools.pairwise(sorted(rows))]
    step = min((gap for gap, _ in gaps), default=_STEPS[-1])
    for gap, at in sorted(gaps, reverse=step in _STEPS):
        if gap != step or step not in _STEPS:
            cause = "a price is missing before it" if step in _STEPS else "rows must be 5, 15, 30 or 60 minutes apart"
            raise BadFile(f"{name}, row {rows[at]}: {cause}")
    return step
