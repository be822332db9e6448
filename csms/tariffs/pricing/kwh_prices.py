"""The price of a kWh over time. It is found by pricing a little energy, so that it is what a bill would say."""

from collections.abc import Iterator, Sequence
from datetime import datetime, tzinfo
from decimal import Decimal

from csms.common.money import as_price, to_places
from csms.tariffs.ocpi import Tariff
from csms.tariffs.pricing.calculation import Unpriced, price
from csms.tariffs.pricing.slices import slices
from csms.tariffs.pricing.usage import WH, ChargingPeriod, PriceInterval, Usage, instant, micros

_FIRST_WH = ChargingPeriod("charging", 0, WH, kw=11, amps=48)  # of a usual car


def kwh_prices(
    tariff: Tariff, zone: tzinfo, since: datetime, until: datetime, hourly: Sequence[PriceInterval]
) -> Iterator[tuple[datetime, Decimal | None]]:
    """Yield each time at which the price with VAT may change, and the price from then. None is a missing one."""
    whole = Usage(micros(since), zone, [ChargingPeriod("paused", micros(until) - micros(since))], hourly=hourly)
    for piece in slices(tariff, whole):
        yield instant(piece.start), _kwh_price(tariff, whole._replace(start=int(piece.start), periods=[_FIRST_WH]))


def depends_on_the_charge(tariff: Tariff) -> bool:
    """Return whether the price of a kWh also changes with a charging session's energy, power, current or length."""
    rules = [e.restrictions for e in tariff.elements if any(each.type == "ENERGY" for each in e.price_components)]
    names = [f"{end}_{quantity}" for end in ("min", "max") for quantity in ("kwh", "power", "current", "duration")]
    return any(getattr(rule, name) for rule in rules if rule for name in names)


def _kwh_price(tariff: Tariff, usage: Usage) -> Decimal | None:
    try:
        rates = [line.gross / line.quantity for line in price(tariff, usage) if line.type == "ENERGY"]
    except Unpriced:
        return None
    gross = Decimal(rates[0].numerator) / rates[0].denominator if rates else Decimal(0)
    return as_price(to_places(gross, 4), tariff.currency)
