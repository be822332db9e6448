"""A time-of-use price, as `--price` gives it."""

import re
from collections.abc import Sequence
from decimal import Decimal

from csms.errors import Invalid
from csms.plan.park import Park
from csms.weekly import Window, split_window

_ALWAYS = Window.parse("mon-sun")


def slot_prices(texts: Sequence[str], park: Park) -> list[Decimal]:
    """The first window that covers a slot sets its price. A price without times is for all the other slots."""
    timed = [_parsed(text) for text in texts if "=" in text]
    other = [_parsed(text) for text in texts if "=" not in text]
    if len(other) > 1:
        raise Invalid("only one --price can be without times; write the others as 22-06=0.12")
    if timed and park.changes_offset:
        raise Invalid(f"the times in {park.name} have several offsets from UTC, so --price needs --timezone")
    prices = []
    for moment in map(park.time, range(park.slots)):
        price = next((price for window, price in timed + other if window.covers(moment)), None)
        if price is None:
            raise Invalid(f"no --price covers {moment:%A %H:%M}; add one without times, such as --price 0.30")
        prices.append(price)
    return prices


def _parsed(text: str) -> tuple[Window, Decimal]:
    try:
        window, amount = split_window(text) if "=" in text else (_ALWAYS, text.strip())
    except ValueError as fault:
        raise Invalid(f"--price: {fault}") from None
    if not re.fullmatch(r"-?(\d{1,9}|\d{0,9}[.,]\d{1,9})", amount):
        raise Invalid(f"--price {text}: write the price of a kWh as 0.30, or with its times as 22-06=0.12")
    return window, Decimal(amount.replace(",", "."))
