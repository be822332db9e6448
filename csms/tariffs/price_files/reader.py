"""Reading a file of hourly prices, in the forms in which exchanges and grid operators export them."""

import functools
import itertools
import re
from collections.abc import Callable
from datetime import datetime, tzinfo
from decimal import Decimal
from typing import NamedTuple

from pydantic import Field

from csms.common.errors import BadFile, Invalid
from csms.common.money import to_places
from csms.common.text import printable
from csms.operations.fields import Text
from csms.operations.imports.rows import MAX_ROWS, DatedSheetInput
from csms.operations.upload import Upload
from csms.tabular.columns import Column
from csms.tabular.numbers import AmbiguousNumber, decimal_mark_of, read_number
from csms.tabular.table import Row, Table, read_table
from csms.tabular.units import PriceUnit, price_unit, split_quantity, words
from csms.tariffs.price_files.scale import are_too_high, look_like_per_kwh
from csms.tariffs.price_files.times import TIME_COLUMNS, read_timeline

_AREA = Column("area", guesses=("(price|bidding|market)(area|zone)|mapcode",))
_CURRENCY = Column("currency", guesses=("währung|valuta",))
_UNIT = Column("unit", guesses=("priceunit|einheit|enhet",))
_PRICE_WORDS = re.compile("price|preis|pris|prijs|prix|precio|prezzo|cena|hinta", re.IGNORECASE)
# Energinet's prices are for a MWh, and its headings do not say so.
_ENERGINET = re.compile("(spot|dayahead)price(dkk|eur)")
_WITH_VAT = re.compile(r"\b(gross|brutto|ttc|(in[ck]l?\w*|with) (vat|tax|mw ?st|u ?st|mva|moms|btw))\b")
_MAX_PRICE = 100_000_000
_UNIT_NAMES = {1: "for a kWh", 100: "in cents", 1000: "for a MWh", 100_000: "in cents for a MWh"}


class PriceSheet(DatedSheetInput):
    file: Upload = Field(description="CSV or a workbook with the columns start and price, without VAT.")
    per_mwh: bool = Field(False, description="The prices are for a MWh, and the file does not say so.")
    cents: bool = Field(False, description="The prices are in cents for a kWh, and the file does not say so.")
    area: Text | None = Field(None, description="The price area, such as DK1, if the file has rows for several.")
    anyway: bool = Field(False, description="Load them although their size is unusual, or they have VAT in them.")


class TimedPrice(NamedTuple):
    start: datetime
    end: datetime
    per_kwh: Decimal


class PriceFileContent(NamedTuple):
    prices: list[TimedPrice]  # in order
    notes: list[str]


class _Price(NamedTuple):
    written: Decimal
    divisor: int | None  # if the file names the unit


def read_prices(given: PriceSheet, zone: tzinfo, currency: str) -> PriceFileContent:
    """Each lasts for the file's step, which is an hour unless its times are closer."""
    if given.per_mwh and given.cents:
        raise Invalid("cannot go with --per-mwh", field="cents")
    column = Column("price", "number", required=True, score=functools.partial(_price_score, currency))
    columns = [_AREA, _CURRENCY, _UNIT, *TIME_COLUMNS, column]
    table = read_table(given.file.name, given.file.content, columns, given.hints, MAX_ROWS)
    if _has_vat(heading := table.heading(column.name)) and not given.anyway:
        raise BadFile(
            f"{table.where}: {heading} has VAT in it, and the tariff would add its own; give prices without VAT, "
            "or --anyway if the tariff's VAT is 0"
        )
    rows = _of_one_area(table, given.area)
    written = _written_prices(table, rows, column, currency)
    per_kwh = _per_kwh(table, written, given, currency)
    starts, step = read_timeline(table, rows, per_kwh, zone, given.date_order)
    prices = [TimedPrice(at, at + step, per_kwh[number]) for at, number in sorted(starts.items()) if number in per_kwh]
    for earlier, later in itertools.pairwise(prices):
        if earlier.end != later.start:
            raise BadFile(f"{table.name}, row {starts[earlier.end]}, column {table.heading('price')}: is empty")
    if len(starts) > len(prices):
        table.notes.append(f"{len(starts) - len(prices)} rows at the start or the end have no price, and are left out")
    return PriceFileContent(prices, table.notes)


@functools.lru_cache(maxsize=100)
def _unit_of(heading: str) -> PriceUnit:
    if found := _ENERGINET.fullmatch("".join(words(heading))):
        return PriceUnit(frozenset([found[2].upper()]), per="MWh")
    return price_unit(heading)


def _price_score(currency: str, heading: str) -> int:
    """A column in another currency, or with VAT, is taken only if there is no other, and is then refused by name."""
    unit = _unit_of(heading)
    is_price = _PRICE_WORDS.search(heading) or re.match("(?i)per.?[km]wh", heading)
    if not is_price and not (unit.per and (unit.currencies or unit.in_cents)):
        return 0
    return 1 if _has_vat(heading) or (unit.currencies and currency not in unit.currencies) else 2


def _has_vat(heading: str) -> bool:
    return bool(_WITH_VAT.search(" ".join(words(heading))))


def _of_one_area(table: Table, wanted: str | None) -> list[Row]:
    areas = [*dict.fromkeys(table.cell(row, _AREA) for row in table.rows)]
    if not any(areas) and wanted:
        raise BadFile(f"{table.where}: no column names an area; choose a column with --column price=HEADING")
    # ENTSO-E writes BZN|DK1.
    chosen = [
        area for area in areas if area and (not wanted or wanted.lower() in (area.lower(), *area.lower().split("|")))
    ]
    if any(areas) and len(chosen) != 1:
        listed = printable(", ".join(area[:40] for area in areas[:60] if area))
        raise BadFile(f"{table.name} has prices for {listed}; say which with --area")
    return [row for row in table.rows if table.cell(row, _AREA) in ("", *chosen)]


def _written_prices(table: Table, rows: list[Row], column: Column, currency: str) -> dict[int, _Price]:
    """By the number of each row that has one."""
    heading, found = table.heading(column.name), {}
    numbers = [split_quantity(table.cell(row, column))[0] for row in rows]
    # Among whole numbers such as 950, the point of 1.205 may well mark the thousands.
    read = functools.partial(
        read_number,
        decimal_mark=decimal_mark_of(numbers),
        doubt_point=any(number.isdecimal() and len(number) > 1 for number in numbers),
    )
    for row in rows:
        try:
            if table.overflows(row):
                raise ValueError("a cell has no heading; put quotes round a price with a decimal comma")
            if cell := table.cell(row, column):
                beside = price_unit(f"{table.cell(row, _CURRENCY)} {table.cell(row, _UNIT)}"[:200])
                found[row.number] = _price(cell, read, [_unit_of(heading), beside], currency)
        except ValueError as error:
            raise table.bad_cell(row, column.name, error) from None
    if not found:
        raise BadFile(f"{table.name}: the column {heading} has no prices")
    return found


def _price(cell: str, read: Callable[[str], Decimal], units: list[PriceUnit], currency: str) -> _Price:
    number, beside = split_quantity(cell)
    try:
        price, units = read(number), [*units, price_unit(beside, nothing_else=True)]
    except AmbiguousNumber:
        raise
    except ValueError:
        raise ValueError(f"{cell[:50]} is not a price") from None
    if abs(price) > _MAX_PRICE:
        raise ValueError(f"is over {_MAX_PRICE:,}")
    for unit in units:
        if unit.currencies and currency not in unit.currencies:
            named = next(iter(unit.currencies)) if len(unit.currencies) == 1 else "another currency"
            raise ValueError(f"is in {named}, and the tariff is in {currency}")
    if len(pers := {unit.per for unit in units if unit.per}) > 1:
        raise ValueError("is said to be both for a kWh and for a MWh")
    return _Price(price, PriceUnit(in_cents=any(unit.in_cents for unit in units), per=next(iter(pers), None)).divisor)


def _per_kwh(table: Table, written: dict[int, _Price], given: PriceSheet, currency: str) -> dict[int, Decimal]:
    where, stated = f"{table.name}, column {table.heading('price')}", {p.divisor for p in written.values() if p.divisor}
    flag, told = ("--per-mwh", 1000) if given.per_mwh else ("--cents", 100) if given.cents else ("", None)
    if len(stated) > 1:
        raise BadFile(f"{where}: some prices are {' and some '.join(_UNIT_NAMES[each] for each in sorted(stated))}")
    if told and stated - {told}:
        raise BadFile(
            f"{where}: the file says that they are {_UNIT_NAMES[stated.pop()]}; correct it, or leave out {flag}"
        )
    divisor = told or next(iter(stated), 1)
    per_kwh = {number: to_places(price.written / divisor, 8) for number, price in written.items()}
    numbers = [price.written for price in written.values()]
    size = f"the prices run from {min(numbers):f} to {max(numbers):f}"
    if not given.anyway and are_too_high([*per_kwh.values()], currency, unit_is_stated=bool(told or stated)):
        advice = "check the file" if told or stated else "give --per-mwh if they are for a MWh, or --cents"
        raise BadFile(
            f"{where}: {size}, which is too much in {currency} {_UNIT_NAMES[divisor]}; {advice}. "
            "If they are right, give --anyway"
        )
    if not given.anyway and told and not stated and look_like_per_kwh(numbers, currency):
        raise BadFile(
            f"{where}: {size}, like prices in {currency} for a kWh; leave out {flag}. "
            f"If they really are {_UNIT_NAMES[divisor]}, give --anyway"
        )
    if divisor != 1 or table.heading("price").lower() != "price":
        table.notes.append(f"The prices are read from the column {table.heading('price')}, {_UNIT_NAMES[divisor]}")
    return per_kwh
