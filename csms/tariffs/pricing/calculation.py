"""Prices a usage under a tariff, by the rules of OCPI 2.2.1. No amount of money is rounded here."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from csms.common.errors import CodedError
from csms.tariffs.ocpi import PriceComponent, Surcharge, Tariff
from csms.tariffs.pricing.slices import Slice, slices
from csms.tariffs.pricing.usage import HOUR, KWH, SECOND, WH, Activity, Exact, Usage, instant

_ZERO = Decimal(0)
# For each kind of line: the name of its unit, the size of that unit, and the size of a `step_size` of 1.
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


class Unpriced(CodedError):
    """A charging session cannot be priced, as when an hourly price is missing."""


class CostLine(NamedTuple):
    """One exact line of a cost, such as the energy at one price."""

    type: str
    quantity: Fraction
    unit: str
    vat_percent: Decimal | None
    net: Fraction
    gross: Fraction


class CostTotals(NamedTuple):
    """Exact sums, without VAT and with it."""

    net: Fraction
    gross: Fraction


class _Rate(NamedTuple):
    component: PriceComponent
    hourly: Decimal  # the hourly price that is added to the component's


@dataclass
class _Tally:
    """How much of one dimension was used at each rate."""

    used: dict[_Rate, Exact] = field(default_factory=dict)
    last: _Rate | None = None

    def add(self, component: PriceComponent | None, amount: Exact, hourly: Decimal = _ZERO) -> None:
        if component and amount:
            self.last = _Rate(component, hourly)
            self.used[self.last] = self.used.get(self.last, 0) + amount

    def round_up(self, step_unit: int) -> None:
        """Round the total up to a whole step of the last component, at that component's price."""
        if self.last and (size := self.last.component.step_size * step_unit):
            self.used[self.last] += -sum(self.used.values()) % size


def price(tariff: Tariff, usage: Usage) -> list[CostLine]:
    """Return the lines of what a usage costs, or raise `Unpriced`."""
    return price_slices(tariff, usage, slices(tariff, usage))


def price_slices(tariff: Tariff, usage: Usage, pieces: Iterable[Slice]) -> list[CostLine]:
    """Price a usage that is cut already, perhaps under several tariffs. `tariff` gives the least and highest price."""
    tallies = _tally(tariff, usage, pieces)
    lines = []
    for kind, (_, _, step_unit) in _UNITS.items():
        if kind != "TIME" or not tallies["PARKING_TIME"].used:  # where both are billed, only parking is rounded
            tallies[kind].round_up(step_unit)
        lines += _lines(kind, tallies[kind])
    if extra := surcharge(tariff, usage.priority):
        kwh = Fraction(sum(period.energy for period in usage.periods), KWH)
        lines.append(_line("PRIORITY", kwh, "kWh", extra.vat, kwh * Fraction(extra.price)))
    lines += _raise_to_min_price(tariff, lines)
    return lines + _cut_to_max_price(tariff, lines)


def surcharge(tariff: Tariff, priority: str | None) -> Surcharge | None:
    """Return the surcharge for a level, if it is a paid one. Its own outranks one for any level."""
    if not (priority and priority.startswith("6.")):
        return None
    fitting = (each for each in tariff.priority_surcharges or () if each.level in (priority, None))
    return min(fitting, key=lambda each: each.level is None, default=None)


def totals(lines: list[CostLine]) -> CostTotals:
    """Return the sums of the lines."""
    return CostTotals(sum((each.net for each in lines), Fraction()), sum((each.gross for each in lines), Fraction()))


def _tally(tariff: Tariff, usage: Usage, pieces: Iterable[Slice]) -> dict[str, _Tally]:
    tallies: dict[str, _Tally] = defaultdict(_Tally)
    for activity, start, length, energy, components, _ in pieces:
        flat = tallies["RESERVATION_FLAT" if activity.startswith("reservation") else "FLAT"]
        if not flat.used:
            flat.add(components.get("FLAT"), 1)
        if energy:
            hourly = hourly_price(usage, start) if tariff.hourly_prices else _ZERO
            tallies["ENERGY"].add(components.get("ENERGY"), energy, hourly)
        if line := _TIME_LINES.get(activity):
            tallies[line].add(components.get("PARKING_TIME" if activity == "parking" else "TIME"), length)
    return tallies


def hourly_price(usage: Usage, at: Exact) -> Decimal:
    """Return the hourly price of a kWh at a time, or raise `Unpriced`."""
    index = bisect_right(usage.hourly, at, key=lambda each: each.start)
    if not index or at >= usage.hourly[index - 1].end:
        raise Unpriced("hourly-price-missing", at=instant(at).astimezone(usage.zone))
    return usage.hourly[index - 1].per_kwh


def _lines(kind: str, tally: _Tally) -> list[CostLine]:
    """Return a line for each component, so hourly prices make one line at their average."""
    unit, size, _ = _UNITS[kind]
    sums: dict[PriceComponent, tuple[Exact, Exact]] = {}
    for (component, hourly), amount in tally.used.items():
        used, cost = sums.get(component, (0, 0))
        sums[component] = used + amount, cost + amount * Fraction(component.price + hourly)
    return [_line(kind, Fraction(used, size), unit, c.vat, Fraction(cost, size)) for c, (used, cost) in sums.items()]


def _line(kind: str, quantity: Fraction, unit: str, vat: Decimal | None, net: Fraction) -> CostLine:
    return CostLine(kind, quantity, unit, vat, net, net * Fraction(100 + (vat or _ZERO)) / 100)


def _raise_to_min_price(tariff: Tariff, lines: list[CostLine]) -> list[CostLine]:
    """Return the line that makes up the least price, at the VAT of the largest line.

    Hourly prices can be negative, but a bill is never below 0.
    """
    (net, gross), min_price = totals(lines), tariff.min_price
    if not min_price and net >= 0 and gross >= 0:
        return []
    vat = max(lines, key=lambda each: abs(each.net)).vat_percent if lines else tariff.components[0].vat
    missing = max(Fraction(min_price.excl_vat if min_price else 0) - net, Fraction())
    added = _line("MIN_PRICE", Fraction(1), "session", vat, missing)
    if min_price and min_price.incl_vat is not None:
        added = added._replace(gross=max(Fraction(min_price.incl_vat) - gross, missing))
    added = added._replace(gross=max(added.gross, net + missing - gross))
    return [added] if added.net or added.gross else []


def _cut_to_max_price(tariff: Tariff, lines: list[CostLine]) -> list[CostLine]:
    """Return the lines that reduce the cost to the highest price, taken from each rate of VAT in proportion."""
    (net, gross), max_price = totals(lines), tariff.max_price
    if not max_price or net <= 0 or gross <= 0:
        return []
    capped_net = min(net, Fraction(max_price.excl_vat))
    capped_gross = gross * capped_net / net if max_price.incl_vat is None else min(gross, Fraction(max_price.incl_vat))
    reductions = []
    for vat in dict.fromkeys(each.vat_percent for each in lines):
        its_net, its_gross = totals([each for each in lines if each.vat_percent == vat])
        less = its_net * (capped_net / net - 1), its_gross * (capped_gross / gross - 1)
        reductions.append(CostLine("MAX_PRICE", Fraction(1), "session", vat, *less))
    return [each for each in reductions if each.net or each.gross]
