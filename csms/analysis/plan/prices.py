"""A time-of-use price, as `--price` gives it."""

from collections.abc import Sequence
from decimal import Decimal

from csms.analysis.plan.scenario import Scenario
from csms.common.errors import Invalid
from csms.common.money import MAX_PER_KWH, worth_of
from csms.common.weekly import Window, split_window
from csms.tabular.numbers import read_number
from csms.tabular.units import price_unit, split_quantity

_ALWAYS = Window.parse("mon-sun")


def slot_prices(texts: Sequence[str], park: Scenario) -> list[Decimal]:
    """The first window that covers a slot sets its price. A price without times is for all the other slots."""
    timed = [_parsed(text) for text in texts if "=" in text]
    other = [_parsed(text) for text in texts if "=" not in text]
    if len(other) > 1:
        raise Invalid("only one --price can be without times; write the others as 22-06=0.12")
    if (named := [currencies for *_, currencies in timed + other if currencies]) and not frozenset.intersection(*named):
        raise Invalid("every --price must be in the same currency")
    if timed and park.changes_offset:
        raise Invalid(f"the times in {park.name} have several offsets from UTC, so --price needs --timezone")
    prices = []
    for moment in map(park.time, range(park.slots)):
        price = next((price for window, price, _ in timed + other if window.covers(moment)), None)
        if price is None:
            raise Invalid(f"no --price covers {moment:%A %H:%M}; add one without times, such as --price 0.30")
        prices.append(price)
    return prices


def _parsed(text: str) -> tuple[Window, Decimal, frozenset[str]]:
    """The times, the price of a kWh, and the currencies that it could be in."""
    try:
        window, amount = split_window(text) if "=" in text else (_ALWAYS, text.strip())
    except ValueError as fault:
        raise Invalid(f"--price: {fault}") from None
    number, beside = split_quantity(amount)
    try:
        price, unit = read_number(number), price_unit(beside, nothing_else=True)
    except ValueError:
        raise Invalid(f"--price {text}: write the price of a kWh as 0.30, or with its times as 22-06=0.12") from None
    per_kwh = price / (unit.divisor or 1)
    if abs(per_kwh) > max(worth_of(MAX_PER_KWH, currency) for currency in unit.currencies or ["EUR"]):
        raise Invalid(
            f"--price {text} is too much for a kWh; give its unit or its currency, "
            f"as '{number} EUR/MWh', '{number} ct' or '{number} HUF'"
        )
    return window, per_kwh, unit.currencies
