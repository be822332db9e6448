"""The words for a bill's lines and VAT rates, on pages and in printed documents."""

from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from csms.billing.invoices.vat import VatTotal
from csms.languages.language import Language, translatable

LINE_NAMES = {
    "ENERGY": translatable("Energy"),
    "FLAT": translatable("Start fee"),
    "TIME": translatable("Charging time"),
    "PARKING_TIME": translatable("Idle time"),
    "PRIORITY": translatable("Priority"),
    "RESERVATION_FLAT": translatable("Reservation fee"),
    "RESERVATION_TIME": translatable("Reserved time"),
    "MIN_PRICE": translatable("Raised to the minimum price"),
    "MAX_PRICE": translatable("Lowered to the maximum price"),
    "ROAMING": translatable("Charging at another provider"),
    "FEE": translatable("Monthly fee"),
    "ONE_OFF": translatable("One-off item"),
    "DISCOUNT": translatable("Discount"),
    "SHARE": translatable("Share of the revenue"),
    "CHARGER_FEE": translatable("Fee for chargers"),
    "SESSION": translatable("Charging session"),
}
_FIXED_UNITS = ("session", "reservation")


def line_name(language: Language, line: Mapping[str, Any]) -> str:
    """Return what a line is for. A peer may use a type that we do not know."""
    name = LINE_NAMES.get(line["type"])
    return language.gettext(name) if name else line["type"].replace("_", " ").capitalize()


def line_calculation(language: Language, line: Mapping[str, Any]) -> str:
    """Return a line's quantity and unit price, or only its amount if that is fixed. Both are without VAT."""
    if line["unit"] in _FIXED_UNITS:
        return language.exact(Decimal(line["amount_excl_vat"]))
    quantity, price = (language.exact(Decimal(line[name])) for name in ("quantity", "unit_price"))
    if line["unit"] == "h":
        return language.gettext("{hours} h × {price}", hours=quantity, price=price)
    return f"{quantity} {line['unit']} × {price}"


def vat_rate(language: Language, total: VatTotal) -> str:
    """Return the rate that some sums are for. A peer's bill may have VAT and name no rate."""
    if total.vat_percent is not None:
        return language.percent(total.vat_percent, 8)
    return language.gettext("As billed") if total.vat else language.gettext("No VAT")
