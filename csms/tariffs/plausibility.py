"""Limits on prices and bills, which catch a price typed in cents or by the MWh before anybody pays it."""

from collections.abc import Iterable, Iterator
from decimal import Decimal

from csms.common.errors import BadValue
from csms.common.messages import Message
from csms.common.money import MAX_PER_HOUR, MAX_PER_KWH, MAX_PER_SESSION, from_euros, is_currency
from csms.tariffs.ocpi import Tariff
from csms.tariffs.pricing.rounding import BillLine

# In euros.
_MIN_PER_KWH, _MAX_FOR_ONE_CHARGE = Decimal("0.001"), Decimal(1000)
_MARGIN = Decimal(3)  # so that a step of energy, or half a cent, holds nothing

_MAX_PRICES = {
    "ENERGY": (MAX_PER_KWH, "kwh-price-too-high"),
    "TIME": (MAX_PER_HOUR, "hour-price-too-high"),
    "PARKING_TIME": (MAX_PER_HOUR, "hour-price-too-high"),
    "FLAT": (MAX_PER_SESSION, "session-price-too-high"),
}
_MAX_VAT = 35


def implausible_price(kind: str, price: Decimal, currency: str) -> Message | None:
    """Return why a price for one of OCPI's dimensions cannot be meant, or None."""
    euros, code = _MAX_PRICES[kind]
    if price > (limit := from_euros(euros, currency)):
        return Message(code, price=price.normalize(), currency=currency, limit=limit.normalize())
    if kind == "ENERGY" and 0 < price < from_euros(_MIN_PER_KWH, currency):
        return Message("kwh-price-too-low", price=price.normalize(), currency=currency)
    return None


def plausible_vat(percent: Decimal) -> Decimal:
    """Return a VAT rate if it can be a percentage. Raises ValueError."""
    if 0 < percent < 1 or percent > _MAX_VAT:
        raise BadValue("vat-implausible", limit=_MAX_VAT)
    return percent


def implausible_terms(tariff: Tariff) -> Iterator[Message]:
    """Yield what cannot be meant in a tariff from a file."""
    if not is_currency(tariff.currency):
        yield Message("tariff-file-currency-unknown", currency=tariff.currency)
    prices: list[tuple[str, Decimal, Decimal | None]] = [(c.type, c.price, c.vat) for c in tariff.components]
    prices += [("ENERGY", each.price, each.vat) for each in tariff.priority_surcharges or ()]
    prices += [("FLAT", tariff.min_price.excl_vat, None)] if tariff.min_price else []
    for kind, price, vat in prices:
        if reason := implausible_price(kind, price, tariff.currency):
            yield reason
        try:
            plausible_vat(vat or Decimal(0))
        except BadValue as error:
            yield error.message


def is_unusual(net: Decimal, gross: Decimal, currency: str, energy_wh: Decimal, lines: Iterable[BillLine]) -> bool:
    """Say whether a bill is so far outside the usual that a person must see it."""
    for_energy = sum(line.amount_excl_vat for line in lines if line.type == "ENERGY")
    at_most = MAX_PER_KWH * abs(energy_wh) / 1000
    return (
        not is_currency(currency)
        or net > from_euros(min(at_most + MAX_PER_SESSION, _MAX_FOR_ONE_CHARGE), currency)
        or gross - net > net * _MAX_VAT / 100 + from_euros(_MARGIN, currency)
        or for_energy > from_euros(at_most + _MARGIN, currency)
    )
