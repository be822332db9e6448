"""How far a visitor's cost can rise before we hear of it again. No I/O."""

from datetime import timedelta
from decimal import Decimal

from csms.common.money import MAX_PER_KWH, from_euros, smallest_unit
from csms.tariffs.ocpi import Tariff
from csms.tariffs.pricing.bounds import max_gross
from csms.tariffs.wording import with_vat

# From one check to the next, and then until the charger has stopped, also if it must be asked twice.
STOP_TAKES = timedelta(seconds=90)
_RATING_TOLERANCE = 1.1  # as for the voltage
_ROUNDING_UNITS = 4  # each line of a bill is rounded


def most_watts(rated_watts: float, energy_wh: Decimal, took: timedelta) -> float:
    """Return the power to reckon with.

    A charger far above its rating is a DC charger that nobody has declared. Its latest reading may not count yet.
    """
    average = float(energy_wh) / (max(took, STOP_TAKES) / timedelta(hours=1))
    return 2 * average if average > _RATING_TOLERANCE * rated_watts else rated_watts


def most_cost(tariff: Tariff, so_far: Decimal, watts: float, unseen: timedelta, hourly: Decimal | None) -> Decimal:
    """Return the most that a charge can cost with VAT, if it goes on at full power for a time that is not priced yet.

    `hourly` is the highest hourly price in that time, if it is known.
    """

    def dearest(*kinds: str, used: Decimal, per: int, added: Decimal = Decimal(0)) -> Decimal:
        parts = [part for part in tariff.components if part.type in kinds]
        price = max((with_vat(part.price + added, part.vat, tariff.currency) for part in parts), default=Decimal(0))
        return price * (used + sum(part.step_size for part in parts)) / per

    seconds, on_top = Decimal(max(unseen.total_seconds(), 0)), Decimal(0)
    if tariff.hourly_prices:
        on_top = from_euros(MAX_PER_KWH, tariff.currency) if hourly is None else max(hourly, on_top)
    cost = so_far + dearest("ENERGY", used=Decimal(watts) * seconds / 3600, per=1000, added=on_top)
    cost += dearest("TIME", "PARKING_TIME", used=seconds, per=3600) + _ROUNDING_UNITS * smallest_unit(tariff.currency)
    # A fee is in the cost so far, unless nothing is priced yet or the fee has a condition that may still come true.
    elements = [each for each in tariff.elements if each.restrictions or not so_far]
    fees = [part for each in elements for part in each.price_components if part.type == "FLAT"]
    cost += max((with_vat(fee.price, fee.vat, tariff.currency) for fee in fees), default=0)
    if tariff.min_price:
        cost = max(cost, max_gross(tariff, tariff.min_price.excl_vat))
    return min(cost, max_gross(tariff, tariff.max_price.excl_vat)) if tariff.max_price else cost
