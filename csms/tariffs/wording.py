"""A tariff in a driver's words, with VAT included."""

from decimal import Decimal

from csms.common.money import to_places, written
from csms.tariffs.ocpi import Price, Tariff, TariffRestrictions

_PER = {"ENERGY": "a kWh", "FLAT": "to start", "TIME": "an hour charging", "PARKING_TIME": "an hour idle"}


def with_vat(net: Decimal, vat: Decimal | None, currency: str) -> Decimal:
    return written(net * (100 + (vat or 0)) / 100, currency)


def describe(tariff: Tariff) -> str:
    """Such as `0.24 EUR a kWh 22:00-06:00; 0.36 EUR a kWh`. Of two prices for one thing, the first that fits counts."""

    def amount(net: Decimal, vat: Decimal | None) -> str:
        return f"{written(to_places(with_vat(net, vat, tariff.currency), 4), tariff.currency):f} {tariff.currency}"

    def limit(price: Price) -> str:
        vat = max(component.vat or Decimal(0) for component in tariff.components)
        return amount(price.excl_vat, vat) if price.incl_vat is None else amount(price.incl_vat, None)

    parts, restricted = [], set()
    for element in tariff.elements:
        for component in element.price_components:
            hourly = ["plus the hour's price"] if component.type == "ENERGY" and tariff.hourly_prices else []
            conditions = _conditions(element.restrictions) if element.restrictions else []
            if conditions:
                restricted.add(component.type)
            elif component.type in restricted:
                conditions = ["otherwise"]
            parts.append(" ".join([amount(component.price, component.vat), _PER[component.type], *hourly, *conditions]))
    for each in tariff.priority_surcharges or ():
        parts.append(f"{amount(each.price, each.vat)} more a kWh with priority {each.level or ''}".rstrip())
    parts += [f"at least {limit(tariff.min_price)}"] if tariff.min_price else []
    parts += [f"at most {limit(tariff.max_price)}"] if tariff.max_price else []
    return "; ".join(parts)


def _conditions(rule: TariffRestrictions) -> list[str]:
    words = [",".join(day[:3].title() for day in rule.day_of_week)] if rule.day_of_week else []
    if rule.start_time or rule.end_time:
        words.append(f"{rule.start_time or '00:00'}-{rule.end_time or '00:00'}".replace("-00:00", "-24:00"))
    words += [f"{word} {day}" for word, day in (("from", rule.start_date), ("before", rule.end_date)) if day]
    ranges = [
        ("kWh", rule.min_kwh, rule.max_kwh, 1),
        ("kW", rule.min_power, rule.max_power, 1),
        ("A", rule.min_current, rule.max_current, 1),
        ("min", rule.min_duration, rule.max_duration, 60),
    ]
    for unit, least, most, size in ranges:
        words += [f"{word} {float(n) / size:g} {unit}" for word, n in (("from", least), ("under", most)) if n]
    words += [f"after {rule.min_idle_duration / 60:g} min"] if rule.min_idle_duration else []
    return [*words, "for a reservation"] if rule.reservation else words
