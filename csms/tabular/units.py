"""Reading the units and currencies that a heading or a cell names."""

import functools
import re
import unicodedata
from typing import NamedTuple

from csms.common.errors import BadValue
from csms.common.money import is_currency
from csms.tabular.numbers import StoredNumber

_UNITS = {unit.lower(): unit for unit in ("A", "V", "W", "kW", "kVA", "Wh", "kWh", "MWh", "s", "min", "h")}
_UNITS |= dict.fromkeys(("amp", "amps", "ampere", "amperes"), "A") | {"volt": "V", "volts": "V"}
_UNITS |= {"watt": "W", "watts": "W", "sec": "s", "seconds": "s", "minutes": "min", "hours": "h"}
_SIZES = ({"W": 1, "kW": 1000}, {"Wh": 1, "kWh": 1000, "MWh": 1_000_000}, {"s": 1, "min": 60, "h": 3600})
_QUANTITY = re.compile(r"([^\d(+\-\u2212.,]*)(.*[\d)]-?)(.*)", re.DOTALL)

_KRONER = "DKK ISK NOK SEK"
_SIGNS = {"€": "EUR", "euro": "EUR", "£": "GBP", "¥": "CNY JPY", "zł": "PLN", "kč": "CZK", "ft": "HUF", "kr": _KRONER}
_SIGNS |= {"$": "ARS AUD BRL CAD CLP COP HKD MXN NZD SGD TWD USD"}
# Hundredths, with the currencies that have them; none stands for any.
_CENTS = dict.fromkeys(("c", "ct", "cts", "cent", "cents", "¢", "snt"), "") | {"eurocent": "EUR"}
_CENTS |= {"øre": "DKK NOK", "öre": "SEK", "ore": _KRONER, "p": "GBP", "pence": "GBP", "rp": "CHF", "rappen": "CHF"}


class PriceUnit(NamedTuple):
    """What a heading or a cell says of a price's currency and unit."""

    currencies: frozenset[str] = frozenset()  # those that it could be; none for any
    in_cents: bool = False
    per: str | None = None  # kWh or MWh

    @property
    def divisor(self) -> int | None:
        """What to divide by to get a price for a kWh; None if no unit is named. Cents alone are for a kWh."""
        if not self.per and not self.in_cents:
            return None
        return (100 if self.in_cents else 1) * (1000 if self.per == "MWh" else 1)


def read_unit(text: str) -> str | None:
    """Return the symbol of the unit that a text names, as "A" for "amps"."""
    return _UNITS.get(unicodedata.normalize("NFKC", text).strip(" ()[].").lower())


def unit_in_heading(heading: str) -> str | None:
    """Return the unit in a heading's brackets, as in `Limit (kW)`, or else its last word that is a unit."""
    heading = unicodedata.normalize("NFKC", heading)
    parts = [*re.findall(r"[(\[]([^()\[\]]*)", heading), *reversed(heading_words(heading))]
    return next(filter(None, map(read_unit, parts)), None)


def conversion_factor(unit: str, wanted: str) -> float:
    """Return what to multiply by to get from `unit` to `wanted`. Raise `BadValue` if they measure different things."""
    for sizes in ({wanted: 1}, *_SIZES):
        if unit in sizes and wanted in sizes:
            return sizes[unit] / sizes[wanted]
    raise BadValue("value-wrong-unit", unit=unit, wanted=wanted)


def split_quantity(cell: str) -> tuple[str, str]:
    """Return a cell's number, and the text before and after it, as in `€ 0,25 /kWh`."""
    if isinstance(cell, StoredNumber) or not (found := _QUANTITY.fullmatch(cell[:200])):
        return cell, ""
    sign = re.fullmatch(r"([-+\u2212])([^\d.,]+)(.*)", found[2])  # as in -€0.02
    before, number = (sign[2], sign[1] + sign[3]) if sign else (found[1], found[2])
    return number, f"{before} {found[3]}".strip()


@functools.lru_cache(maxsize=1000)
def price_unit(text: str, *, nothing_else: bool = False) -> PriceUnit:
    """Return the currency and unit that a text names. With `nothing_else`, any other word raises `BadValue`."""
    text = re.sub("(?i)[km]wh", lambda unit: f" {unit[0].lower()} ", unicodedata.normalize("NFKC", text))
    currencies, in_cents, per = "", False, None
    for word in re.findall(r"[^\W\d_]+|[€£¥$¢]", re.sub(r"(?<=[a-z])(?=[A-Z]{3})", " ", text)):
        if (lower := word.lower()) in ("kwh", "mwh"):
            per = _UNITS[lower]
        elif lower in _CENTS and ((len(lower) > 1 and lower != "ore") or "kwh" in text or nothing_else):
            currencies, in_cents = currencies or _CENTS[lower], True
        elif lower in _SIGNS:
            currencies = currencies or _SIGNS[lower]
        elif _names_currency(word):
            currencies = word.upper()
        elif nothing_else and lower not in ("per", "pro"):
            raise BadValue("value-unknown-price-unit", word=word)
    return PriceUnit(frozenset(currencies.split()), in_cents, per)


def heading_words(heading: str) -> list[str]:
    """Return a heading's words in lower case, so that `maxAmps`, `Max. amps` and `max_amps` are alike."""
    text = unicodedata.normalize("NFKC", heading)
    text = re.sub("(?i)[km]wh|kw|kva|wh(?![a-z])", lambda unit: f" {unit[0].lower()} ", text)
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower().replace("e-mail", "email"))


def _names_currency(word: str) -> bool:
    is_english = word.lower() in ("all", "top", "try", "cup", "gel", "pen", "mad") and not word.isupper()
    return len(word) == 3 and not is_english and is_currency(word.upper())
