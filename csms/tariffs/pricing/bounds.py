"""Bounds the cost of a charging session of which only the energy and the length are known, as on a peer's bill."""

from datetime import UTC, timedelta
from decimal import Decimal
from fractions import Fraction

from csms.common.money import MAX_PER_KWH, from_euros
from csms.tariffs.ocpi import Tariff
from csms.tariffs.pricing.calculation import price, totals
from csms.tariffs.pricing.usage import WH, ChargingPeriod, Usage


def net_range(tariff: Tariff, energy_wh: Decimal, length: timedelta) -> tuple[Fraction, Fraction]:
    """Return the least and the most that it can cost without VAT. They are equal if the energy decides the price."""
    if tariff.is_plain and not tariff.priority_surcharges:
        exact, _ = totals(price(tariff, Usage(0, UTC, [ChargingPeriod("charging", 0, int(energy_wh * WH))])))
        return exact, exact

    def dearest(*kinds: str) -> tuple[Fraction, int]:
        """Return the highest price of these dimensions, and their largest step."""
        parts = [part for part in tariff.components if part.type in kinds]
        return Fraction(max((p.price for p in parts), default=0)), max((p.step_size for p in parts), default=0)

    (per_kwh, step_wh), (per_hour, step_seconds) = dearest("ENERGY"), dearest("TIME", "PARKING_TIME")
    per_kwh += Fraction(max((each.price for each in tariff.priority_surcharges or ()), default=0))
    if tariff.hourly_prices:  # only the host has them
        per_kwh += Fraction(from_euros(MAX_PER_KWH, tariff.currency))
    flat_fee, _ = dearest("FLAT")
    if any(rule.reservation for rule in tariff.restrictions):  # a reservation may have a fee of its own
        flat_fee *= 2
    for_energy = per_kwh * (Fraction(energy_wh) + step_wh) / 1000
    for_time = per_hour * (Fraction(length.total_seconds()) + 2 * step_seconds) / 3600
    min_net = Fraction(tariff.min_price.excl_vat if tariff.min_price else 0)
    max_net = max(flat_fee + for_energy + for_time, min_net)
    return min_net, min(max_net, Fraction(tariff.max_price.excl_vat)) if tariff.max_price else max_net


def max_gross(tariff: Tariff, net: Decimal) -> Decimal:
    """Return the most that a net amount can come to with the tariff's VAT."""
    rates = [part.vat for part in tariff.components] + [each.vat for each in tariff.priority_surcharges or ()]
    stated = [limit.incl_vat for limit in (tariff.min_price, tariff.max_price) if limit and limit.incl_vat]
    with_vat = net * (100 + max(rate or Decimal(0) for rate in rates)) / 100
    at_a_limit = any(limit and abs(net - limit.excl_vat) < 1 for limit in (tariff.min_price, tariff.max_price))
    return max([with_vat, *stated]) if at_a_limit else with_vat
