"""Rounding to a currency's smallest unit."""

from decimal import ROUND_HALF_UP, Decimal

# ISO 4217's exceptions to two decimals.
_NO_DECIMALS = "BIF CLP DJF GNF ISK JPY KMF KRW PYG RWF UGX VND VUV XAF XOF XPF"
_THREE_DECIMALS = "BHD IQD JOD KWD LYD OMR TND"
_SMALLEST_UNIT = {
    **dict.fromkeys(_NO_DECIMALS.split(), Decimal(1)),
    **dict.fromkeys(_THREE_DECIMALS.split(), Decimal("0.001")),
}


def rounded(amount: Decimal, currency: str) -> Decimal:
    return amount.quantize(_SMALLEST_UNIT.get(currency, Decimal("0.01")), ROUND_HALF_UP)
