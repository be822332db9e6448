"""Rounding to a currency's smallest unit."""

from decimal import Decimal
from fractions import Fraction

# ISO 4217's exceptions to two decimals.
_NO_DECIMALS = "BIF CLP DJF GNF ISK JPY KMF KRW PYG RWF UGX VND VUV XAF XOF XPF"
_THREE_DECIMALS = "BHD IQD JOD KWD LYD OMR TND"
_DECIMALS = dict.fromkeys(_NO_DECIMALS.split(), 0) | dict.fromkeys(_THREE_DECIMALS.split(), 3)


def to_places(amount: Decimal | Fraction | int, places: int) -> Decimal:
    """A half goes away from zero, so a credit mirrors its bill."""
    numerator, denominator = amount.as_integer_ratio()
    units = (2 * abs(numerator) * 10**places + denominator) // (2 * denominator)
    return Decimal(f"{units if numerator > 0 else -units}e-{places}")


def rounded(amount: Decimal | Fraction | int, currency: str) -> Decimal:
    return to_places(amount, _DECIMALS.get(currency, 2))


def written(exact: Decimal, currency: str) -> Decimal:
    """The same amount as people write it: 0.30, not 0.3; and 0.3125, not 0.31."""
    short = rounded(exact, currency)
    return short if short == exact else exact.normalize()
