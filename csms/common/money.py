"""Currencies: rounding to the smallest unit, and rough values for setting limits."""

import functools
from decimal import Decimal
from fractions import Fraction

from csms.common.errors import BadValue

# ISO 4217's exceptions to two decimals. Babel has CLDR's, which differ: it would round HUF and 14 more to whole units.
_NO_DECIMALS = "BIF CLP DJF GNF ISK JPY KMF KRW PYG RWF UGX VND VUV XAF XOF XPF"
_THREE_DECIMALS = "BHD IQD JOD KWD LYD OMR TND"
_DECIMALS = dict.fromkeys(_NO_DECIMALS.split(), 0) | dict.fromkeys(_THREE_DECIMALS.split(), 3)


def to_places(amount: Decimal | Fraction | int, places: int) -> Decimal:
    """Round to some decimal places. A half goes away from zero, so a credit mirrors its bill."""
    numerator, denominator = amount.as_integer_ratio()
    units = (2 * abs(numerator) * 10**places + denominator) // (2 * denominator)
    return Decimal(f"{units if numerator > 0 else -units}e-{places}")


def round_money(amount: Decimal | Fraction | int, currency: str) -> Decimal:
    """Round to the currency's smallest unit."""
    return to_places(amount, _DECIMALS.get(currency, 2))


def smallest_unit(currency: str) -> Decimal:
    """Return the least amount that can be paid in a currency, such as 0.01."""
    return Decimal(1).scaleb(-_DECIMALS.get(currency, 2))


def as_price(exact: Decimal, currency: str) -> Decimal:
    """Return the same amount with the decimals that people write: 0.30, not 0.3; and 0.3125, not 0.31."""
    short = round_money(exact, currency)
    return short if short == exact else exact.normalize()


# About how many units make a euro. Only limits come from these, never a price, so the size is all that matters.
_UNITS_TO_A_EURO = {
    "0.4": "BHD KWD OMR",
    "1": "BMD BSD CHF EUR FKP GBP GIP JOD KYD PAB SHP USD",
    "2": "AUD AWG AZN BAM BBD BND BZD CAD FJD NZD SGD XCG",
    "4": "AED BYN GEL ILS MYR PEN PGK PLN QAR SAR TMT TND TOP WST XCD",
    "7": "BOB BRL CNY DKK GTQ HKD LYD MOP RON SBD TTD",
    "12": "GHS MAD NOK SEK TJS",
    "25": "BWP CZK ERN HNL LSL MDL MVR MXN NAD SCR STN SZL ZAR ZMW ZWG",
    "60": "DOP EGP MKD MRU MUR MZN NIO PHP SLE SRD THB TRY TWD UAH UYU",
    "150": "AFN ALL BDT BTN CUP CVE DJF DZD ETB GMD HTG INR ISK JMD JPY KES KGS LRD NPR RSD RUB VUV XPF",
    "500": "AMD CRC GYD HUF KMF KZT LKR PKR XAF XOF YER",
    "2000": "AOA ARS BIF CDF CLP IQD KRW MMK MWK NGN RWF SDG SOS TZS",
    "5000": "COP KHR MGA MNT PYG SSP UGX",
    "30000": "GNF IDR LAK SYP UZS VND",
}
_RATES = {code: Decimal(units) for units, codes in _UNITS_TO_A_EURO.items() for code in codes.split()}
_OTHER_RATE = Decimal(2_000_000)  # for currencies that inflation moves too quickly to list

# The highest believable prices, in euros. Each is several times the dearest that is charged anywhere.
MAX_PER_KWH, MAX_PER_HOUR, MAX_PER_SESSION = Decimal(3), Decimal(100), Decimal(100)


def from_euros(euros: Decimal | int, currency: str) -> Decimal:
    """Return roughly what some euros are in a currency. It is for limits, never for a price."""
    return euros * _RATES.get(currency, _OTHER_RATE)


def is_currency(code: str) -> bool:
    """Return whether some country pays in the currency with this code."""
    return code in _RATES or code in legal_tender()


def valid_currency(code: str) -> str:
    """Return a currency's code in capitals. Raises ValueError unless some country pays in it."""
    if not is_currency(code.upper()):
        raise BadValue("not-a-currency", currency=code)
    return code.upper()


@functools.cache
def legal_tender() -> frozenset[str]:
    """Return the codes of the currencies that some country pays in."""
    from babel.core import get_global  # its tables are large, and seldom needed
    from babel.numbers import get_territory_currencies

    countries = get_global("territory_currencies")
    return frozenset(code for country in countries for code in get_territory_currencies(country))
