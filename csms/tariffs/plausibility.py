"""Limits on prices and bills, which catch a price typed in cents or by the MWh before anybody pays it."""

from collections.abc import Iterable, Iterator
from decimal import Decimal

from csms.common.money import MAX_PER_HOUR, MAX_PER_KWH, MAX_PER_SESSION, is_currency, worth_of
from csms.tariffs.ocpi import Tariff
from ispcp import BillLine

# In euros.
_MIN_PER_KWH, _MAX_FOR_ONE_CHARGE = Decimal("0.001"), Decimal(1000)
_MARGIN = Decimal(3)  # so that a step of energy, or half a cent, holds nothing

_MAX_PRICES = {
    "ENERGY": (MAX_PER_KWH, "a kWh"),
    "TIME": (MAX_PER_HOUR, "an hour"),
    "PARKING_TIME": (MAX_PER_HOUR, "an hour"),
    "FLAT": (MAX_PER_SESSION, "a charging session"),
}
_MAX_VAT = 35


def implausible_price(kind: str, price: Decimal, currency: str) -> str | None:
    """Why a price for one of OCPI's dimensions cannot be meant, if it cannot."""
    euros, unit = _MAX_PRICES[kind]
    said, most = f"{price.normalize():f} {currency} for {unit}", worth_of(euros, currency)
    if price > most:
        slip = "not in cents or for a MWh" if kind == "ENERGY" else "not in cents"
        return f"{said} is over the limit of {most.normalize():f}; give the price in {currency}, {slip}"
    if kind == "ENERGY" and 0 < price < worth_of(_MIN_PER_KWH, currency):
        return f"{said} is next to nothing; give the price of a kWh, not of a Wh, or 0"
    return None


def plausible_vat(percent: Decimal) -> Decimal:
    """A validator."""
    if 0 < percent < 1 or percent > _MAX_VAT:
        raise ValueError(f"give VAT in percent, such as 20: 0, or from 1 to {_MAX_VAT}")
    return percent


def faults_in(tariff: Tariff) -> Iterator[str]:
    """What cannot be meant in a tariff from a file."""
    if not is_currency(tariff.currency):
        yield f"currency: {tariff.currency} is not a currency"
    prices: list[tuple[str, Decimal, Decimal | None]] = [(c.type, c.price, c.vat) for c in tariff.components]
    prices += [("ENERGY", each.price, each.vat) for each in tariff.priority_surcharges or ()]
    prices += [("FLAT", tariff.min_price.excl_vat, None)] if tariff.min_price else []
    for kind, price, vat in prices:
        if cause := implausible_price(kind, price, tariff.currency):
            yield cause
        try:
            plausible_vat(vat or Decimal(0))
        except ValueError as error:
            yield str(error)


def is_unusual(net: Decimal, gross: Decimal, currency: str, energy_wh: Decimal, lines: Iterable[BillLine]) -> bool:
    """Whether a bill is so far outside the usual that a person must see it."""
    for_energy = sum(line.amount_excl_vat for line in lines if line.type == "ENERGY")
    at_most = MAX_PER_KWH * abs(energy_wh) / 1000
    return (
        not is_currency(currency)
        or net > worth_of(min(at_most + MAX_PER_SESSION, _MAX_FOR_ONE_CHARGE), currency)
        or gross - net > net * _MAX_VAT / 100 + worth_of(_MARGIN, currency)
        or for_energy > worth_of(at_most + _MARGIN, currency)
    )
