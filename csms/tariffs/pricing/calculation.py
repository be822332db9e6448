"""What a charging session costs, by the rules of OCPI 2.2.1. Nothing is rounded here."""

from bisect import bisect_right
from collections import defaultdict
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from csms.tariffs.ocpi import PriceComponent, Tariff
from csms.tariffs.pricing.slices import slices
from csms.tariffs.pricing.usage import HOUR, KWH, SECOND, WH, Activity, Exact, Usage, instant

_NOTHING = Decimal(0)
# For each kind of line: its unit, how much that is, and how much a step of 1 is.
_UNITS = {
    "FLAT": ("session", 1, 0),
    "ENERGY": ("kWh", KWH, WH),
    "TIME": ("h", HOUR, SECOND),
    "PARKING_TIME": ("h", HOUR, SECOND),
    "RESERVATION_FLAT": ("reservation", 1, 0),
    "RESERVATION_TIME": ("h", HOUR, SECOND),
}
_TIME_LINES: dict[Activity, str] = {
    "charging": "TIME",
    "parking": "PARKING_TIME",
    "reservation": "RESERVATION_TIME",
    "reservation_expired": "RESERVATION_TIME",
}


class Unpriced(Exception):
    """A price is missing."""


class CostLine(NamedTuple):
    type: str
    quantity: Fraction
    unit: str
    vat_percent: Decimal | None
    net: Fraction
    gross: Fraction


@dataclass
class _Tally:
    """How much was used at each price. The second part of a key is the hourly price."""

    used: dict[tuple[PriceComponent, Decimal], Exact] = field(default_factory=dict)
    last: tuple[PriceComponent, Decimal] | None = None

    def add(self, component: PriceComponent | None, amount: Exact, hourly: Decimal = _NOTHING) -> None:
        if component and amount:
            self.last = component, hourly
            self.used[self.last] = self.used.get(self.last, 0) + amount

    def round_up(self, step: int) -> None:
        """Once, on the total, by the step and at the price of the last component."""
        if self.last and (size := self.last[0].step_size * step):
            self.used[self.last] += -sum(self.used.values()) % size


def price(tariff: Tariff, usage: Usage) -> list[CostLine]:
    """Raises Unpriced."""
    tallies = _tally(tariff, usage)
    charges = []
    for kind, (_, _, step) in _UNITS.items():
        if kind != "TIME" or not tallies["PARKING_TIME"].used:  # where both are billed, only parking is rounded
            tallies[kind].round_up(step)
        charges += _charges(kind, tallies[kind])
    if usage.priority and usage.priority.startswith("6."):
        kwh = Fraction(sum(period.energy for period in usage.periods), KWH)
        surcharges = [each for each in tariff.priority_surcharges or () if each.level in (usage.priority, None)]
        for each in sorted(surcharges, key=lambda each: each.level is None)[:1]:
            charges.append(_charge("PRIORITY", kwh, "kWh", each.vat, kwh * Fraction(each.price)))
    charges += _up_to_least(tariff, charges)
    return charges + _down_to_most(tariff, charges)


def totals(charges: list[CostLine]) -> tuple[Fraction, Fraction]:
    """Net and gross."""
    return sum((each.net for each in charges), Fraction()), sum((each.gross for each in charges), Fraction())


def _tally(tariff: Tariff, usage: Usage) -> dict[str, _Tally]:
    tallies: dict[str, _Tally] = defaultdict(_Tally)
    for activity, start, length, energy, components in slices(tariff, usage):
        flat = tallies["RESERVATION_FLAT" if activity.startswith("reservation") else "FLAT"]
        if not flat.used:
            flat.add(components.get("FLAT"), 1)
        if energy:
            hourly = hourly_price(usage, start) if tariff.hourly_prices else _NOTHING
            tallies["ENERGY"].add(components.get("ENERGY"), energy, hourly)
        if line := _TIME_LINES.get(activity):
            tallies[line].add(components.get("PARKING_TIME" if activity == "parking" else "TIME"), length)
    return tallies


def hourly_price(usage: Usage, at: Exact) -> Decimal:
    place = bisect_right(usage.hourly, at, key=lambda each: each.start)
    if not place or at >= usage.hourly[place - 1].end:
        raise Unpriced(f"there is no hourly price for {instant(at).astimezone(usage.zone):%Y-%m-%d %H:%M}")
    return usage.hourly[place - 1].per_kwh


def _charges(kind: str, tally: _Tally) -> list[CostLine]:
    """One for each component, so hourly prices make one line at their average."""
    unit, size, _ = _UNITS[kind]
    sums: dict[PriceComponent, tuple[Exact, Exact]] = {}
    for (component, hourly), amount in tally.used.items():
        used, cost = sums.get(component, (0, 0))
        sums[component] = used + amount, cost + amount * Fraction(component.price + hourly)
    return [_charge(kind, Fraction(used, size), unit, c.vat, Fraction(cost, size)) for c, (used, cost) in sums.items()]


def _charge(kind: str, quantity: Fraction, unit: str, vat: Decimal | None, net: Fraction) -> CostLine:
    return CostLine(kind, quantity, unit, vat, net, net * Fraction(100 + (vat or _NOTHING)) / 100)


def _up_to_least(tariff: Tariff, charges: list[CostLine]) -> list[CostLine]:
    """At the VAT of the largest line. Hourly prices can be negative, but a bill is not."""
    (net, gross), least = totals(charges), tariff.min_price
    if not least and net >= 0 and gross >= 0:
        return []
    vat = max(charges, key=lambda each: abs(each.net)).vat_percent if charges else tariff.components[0].vat
    missing = max(Fraction(least.excl_vat if least else 0) - net, Fraction())
    added = _charge("MIN_PRICE", Fraction(1), "session", vat, missing)
    if least and least.incl_vat is not None:
        added = added._replace(gross=max(Fraction(least.incl_vat) - gross, missing))
    added = added._replace(gross=max(added.gross, net + missing - gross))
    return [added] if added.net or added.gross else []


def _down_to_most(tariff: Tariff, charges: list[CostLine]) -> list[CostLine]:
    """Taken from each rate of VAT in proportion."""
    (net, gross), most = totals(charges), tariff.max_price
    if not most or net <= 0 or gross <= 0:
        return []
    capped_net = min(net, Fraction(most.excl_vat))
    capped_gross = gross * capped_net / net if most.incl_vat is None else min(gross, Fraction(most.incl_vat))
    reductions = []
    for vat in dict.fromkeys(each.vat_percent for each in charges):
        its_net, its_gross = totals([each for each in charges if each.vat_percent == vat])
        less = its_net * (capped_net / net - 1), its_gross * (capped_gross / gross - 1)
        reductions.append(CostLine("MAX_PRICE", Fraction(1), "session", vat, *less))
    return [each for each in reductions if each.net or each.gross]
