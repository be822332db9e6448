"""Turns a file's prices into prices for a kWh, and refuses those whose size shows that the unit is wrong."""

import statistics
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from csms.common.errors import BadFile
from csms.common.messages import Message
from csms.common.money import MAX_PER_KWH, from_euros, to_places
from csms.tabular.table import Table

# A unit is known by its divisor: what a price in it is divided by, to give the price of a kWh.
_UNIT_CODES = {1: "prices-for-kwh", 100: "prices-in-cents", 1000: "prices-for-mwh", 100_000: "prices-in-cents-for-mwh"}
_DIVISORS = {"--cents": 100, "--per-mwh": 1000}
# In euros for a kWh. Single hours reach the exchanges' limits, of about 5 and -0.6, so most rules judge many hours.
_MAX_IN_ONE_HOUR, _MIN_IN_ONE_HOUR = 2 * MAX_PER_KWH, Decimal(-1)
# Nordic prices for a MWh can be as low as 1. So with no unit, a day as dear as those of the crisis of 2022 is refused.
_MAX_MEDIAN, _MAX_UPPER_QUARTILE = Decimal("0.6"), Decimal(1)


class WrittenPrice(NamedTuple):
    """A price as the file has it."""

    number: Decimal
    divisor: int | None  # if the file names the unit


def to_per_kwh(
    table: Table, written: Mapping[int, WrittenPrice], currency: str, flag: str | None, *, anyway: bool
) -> tuple[dict[int, Decimal], Message]:
    """Return the price of a kWh for each row, and the unit that was read. `flag` is the user's flag for the unit."""
    column: dict[str, Any] = {"file": table.name, "heading": table.heading("price")}
    stated = sorted({price.divisor for price in written.values() if price.divisor})
    if len(stated) > 1:
        raise BadFile("prices-in-mixed-units", units=[Message(_UNIT_CODES[each]) for each in stated], **column)
    divisor = stated[0] if stated else _DIVISORS[flag] if flag else 1
    unit, is_known = Message(_UNIT_CODES[divisor]), bool(flag or stated)
    if flag and _DIVISORS[flag] != divisor:
        raise BadFile("prices-unit-contradicts-flag", unit=unit, flag=flag, **column)
    per_kwh = {row: to_places(price.number / divisor, 8) for row, price in written.items()}
    numbers = [price.number for price in written.values()]
    values: dict[str, Any] = {"lowest": min(numbers), "highest": max(numbers), "currency": currency, "unit": unit}
    if not anyway and _are_too_high([*per_kwh.values()], currency, unit_is_known=is_known):
        raise BadFile("prices-too-high" if is_known else "prices-too-high-without-unit", **column, **values)
    like_per_kwh = any(numbers) and not _are_too_high(numbers, currency, unit_is_known=False)
    if not anyway and flag and not stated and like_per_kwh:
        raise BadFile("prices-look-like-per-kwh", flag=flag, **column, **values)
    return per_kwh, unit


def _are_too_high(per_kwh: Sequence[Decimal], currency: str, *, unit_is_known: bool) -> bool:
    euros = sorted(price / from_euros(1, currency) for price in per_kwh)
    if unit_is_known:
        return statistics.median(euros) > MAX_PER_KWH or max(map(abs, euros)) > _MAX_IN_ONE_HOUR
    is_dear = statistics.median(euros) > _MAX_MEDIAN or euros[(len(euros) - 1) * 3 // 4] > _MAX_UPPER_QUARTILE
    return is_dear or euros[-1] > _MAX_IN_ONE_HOUR or euros[0] < _MIN_IN_ONE_HOUR
