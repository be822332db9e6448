"""Numbers in sentences."""

import math


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def percent(share: float, decimals: int = 1) -> str:
    """Rounded down, so that 100% means all."""
    return f"{math.floor(round(share * 10 ** (2 + decimals), 6)) / 10**decimals:.{decimals}f}%"
