"""Numbers in sentences."""

import math


def count(number: int, noun: str) -> str:
    """Return a number with its noun, as "1 car" or "1,200 cars"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def percent(share: float, decimals: int = 1) -> str:
    """Return a share as a percentage. It is rounded down, so that 100% means all."""
    return f"{math.floor(round(share * 10 ** (2 + decimals), 6)) / 10**decimals:.{decimals}f}%"
