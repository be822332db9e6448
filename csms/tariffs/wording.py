"""Puts a tariff into a driver's words, with VAT included."""

from collections.abc import Iterator
from decimal import Decimal

from csms.common.messages import Message
from csms.common.money import as_price, to_places
from csms.tariffs.ocpi import DAYS, Price, Tariff, TariffRestrictions

_PRICE_CODES = {
    "ENERGY": "tariff-per-kwh",
    "FLAT": "tariff-to-start",
    "TIME": "tariff-per-hour-charging",
    "PARKING_TIME": "tariff-per-hour-idle",
}
_DAY_CODES = "tariff-mon", "tariff-tue", "tariff-wed", "tariff-thu", "tariff-fri", "tariff-sat", "tariff-sun"


def with_vat(net: Decimal, vat: Decimal | None, currency: str) -> Decimal:
    """Return a price with VAT in percent added. It is not rounded."""
    return as_price(net * (100 + (vat or 0)) / 100, currency)


def price_list(tariff: Tariff) -> Message:
    """Return all of a tariff's prices, such as `0.24 EUR a kWh 22:00-06:00; 0.36 EUR a kWh otherwise`.

    Of two prices for one thing, the first that fits counts.
    """
    prices = [*_component_prices(tariff)]
    for each in tariff.priority_surcharges or ():
        code = "tariff-level-surcharge" if each.level else "tariff-surcharge"
        prices.append(Message(code, amount=_amount(tariff, each.price, each.vat), level=each.level))
    limits = {"tariff-at-least": tariff.min_price, "tariff-at-most": tariff.max_price}
    prices += [Message(code, amount=_limit_amount(tariff, limit)) for code, limit in limits.items() if limit]
    return Message("tariff-price-list", prices=prices)


def _component_prices(tariff: Tariff) -> Iterator[Message]:
    restricted = set()
    for element in tariff.elements:
        conditions = _conditions(element.restrictions) if element.restrictions else []
        for component in element.price_components:
            is_hourly = component.type == "ENERGY" and tariff.hourly_prices
            code = "tariff-per-kwh-plus-hourly" if is_hourly else _PRICE_CODES[component.type]
            price = Message(code, amount=_amount(tariff, component.price, component.vat))
            if conditions:
                restricted.add(component.type)
                yield Message("tariff-price-when", price=price, conditions=conditions)
            else:
                yield Message("tariff-price-otherwise", price=price) if component.type in restricted else price


def _amount(tariff: Tariff, net: Decimal, vat: Decimal | None) -> Message:
    gross = to_places(with_vat(net, vat, tariff.currency), 4)
    return Message("tariff-amount", number=as_price(gross, tariff.currency), currency=tariff.currency)


def _limit_amount(tariff: Tariff, limit: Price) -> Message:
    vat = max(component.vat or Decimal(0) for component in tariff.components)
    return _amount(tariff, limit.excl_vat, vat) if limit.incl_vat is None else _amount(tariff, limit.incl_vat, None)


def _conditions(rule: TariffRestrictions) -> list[Message]:
    days = [Message(_DAY_CODES[DAYS.index(day)]) for day in rule.day_of_week or ()]
    found = [Message("tariff-on-days", days=days)] if days else []
    if rule.start_time or rule.end_time:
        end = "24:00" if rule.end_time in (None, "00:00") else rule.end_time
        found.append(Message("tariff-between-times", start=rule.start_time or "00:00", end=end))
    dates = {"tariff-from-day": rule.start_date, "tariff-before-day": rule.end_date}
    found += [Message(code, day=day) for code, day in dates.items() if day]
    ranges = [
        ("kWh", rule.min_kwh, rule.max_kwh, 1),
        ("kW", rule.min_power, rule.max_power, 1),
        ("A", rule.min_current, rule.max_current, 1),
        ("min", rule.min_duration, rule.max_duration, 60),
    ]
    for unit, low, high, size in ranges:
        limits = {"tariff-from-quantity": low, "tariff-under-quantity": high}
        found += [Message(code, number=float(limit) / size, unit=unit) for code, limit in limits.items() if limit]
    if rule.min_idle_duration:
        found.append(Message("tariff-after-minutes", minutes=rule.min_idle_duration / 60))
    return [*found, Message("tariff-for-reservation")] if rule.reservation else found
