"""Reading the prices that `--price` gives for the times of the week."""

from collections.abc import Sequence
from decimal import Decimal

from csms.analysis.plan.scenario import Scenario
from csms.common.errors import Invalid
from csms.common.money import MAX_PER_KWH, from_euros
from csms.common.weekly import WeeklyWindow, split_window
from csms.tabular.numbers import read_number
from csms.tabular.units import price_unit, split_quantity

_ALWAYS = WeeklyWindow.parse("mon-sun")


def slot_prices(texts: Sequence[str], scenario: Scenario) -> list[Decimal]:
    """Return each slot's price: that of the first window that covers it, or else the one that has no times."""
    timed = [_read_price(text) for text in texts if "=" in text]
    other = [_read_price(text) for text in texts if "=" not in text]
    if len(other) > 1:
        raise Invalid("plan-two-default-prices")
    if (named := [currencies for *_, currencies in timed + other if currencies]) and not frozenset.intersection(*named):
        raise Invalid("plan-mixed-currencies")
    if timed and scenario.changes_offset:
        raise Invalid("plan-price-needs-zone", file=scenario.name)
    prices = []
    for moment in map(scenario.time, range(scenario.slots)):
        price = next((price for window, price, _ in timed + other if window.covers(moment)), None)
        if price is None:
            raise Invalid("plan-time-without-price", at=moment)
        prices.append(price)
    return prices


def _read_price(text: str) -> tuple[WeeklyWindow, Decimal, frozenset[str]]:
    """Return the times, the price of a kWh, and the currencies that it could be in."""
    try:
        window, amount = split_window(text) if "=" in text else (_ALWAYS, text.strip())
    except ValueError as fault:
        raise Invalid("plan-bad-price-times", reason=fault) from None
    number, beside = split_quantity(amount)
    try:
        price, unit = read_number(number), price_unit(beside, nothing_else=True)
    except ValueError:
        raise Invalid("plan-bad-price", text=text) from None
    per_kwh = price / (unit.divisor or 1)
    if abs(per_kwh) > max(from_euros(MAX_PER_KWH, currency) for currency in unit.currencies or ["EUR"]):
        raise Invalid("plan-price-too-high", text=text, number=number)
    return window, per_kwh, unit.currencies
