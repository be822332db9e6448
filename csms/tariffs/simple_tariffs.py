"""The common tariffs, which need flags and no JSON."""

from decimal import Decimal
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, ValidationError

from csms.common.errors import Invalid
from csms.common.money import current_currency
from csms.common.values import Currency
from csms.common.weekly import Window
from csms.operations.declare import Input
from csms.operations.fields import DecimalComma, Text, as_invalid
from csms.tariffs.ocpi import DAYS, Surcharge, Tariff, UnitPrice, VatPercent
from csms.tariffs.plausibility import implausible_price, plausible_vat

CurrencyCode = Annotated[Currency, BeforeValidator(lambda code: str(code).upper())]
TypedPrice = Annotated[UnitPrice, DecimalComma]
TypedVat = Annotated[
    VatPercent, DecimalComma, BeforeValidator(lambda vat: str(vat).rstrip("% ")), AfterValidator(plausible_vat)
]

_USUAL_NIGHT = ["22:00-06:00"]
_DAY_MINUTES = 24 * 60
_KINDS = {
    "per_kwh": "ENERGY",
    "night_per_kwh": "ENERGY",
    "per_hour": "TIME",
    "idle_per_hour": "PARKING_TIME",
    "start_fee": "FLAT",
    "min_price": "FLAT",
}


def _readable_window(text: str) -> str:
    Window.parse(text)
    return text


def _surcharge(text: str, vat: Decimal | None = None) -> Surcharge:
    level, _, amount = text.rpartition("=")
    try:
        return Surcharge(level=level.strip() or None, price=TypeAdapter(TypedPrice).validate_python(amount), vat=vat)
    except ValidationError:
        raise ValueError("give a price, or a paid level and a price, as in 6.1=0.10") from None


def _readable_surcharge(text: str) -> str:
    _surcharge(text)
    return text


class SimpleTariff(Input):
    currency: Annotated[CurrencyCode, AfterValidator(current_currency)] | None = Field(
        None, description="An ISO 4217 code, such as EUR."
    )
    per_kwh: TypedPrice | None = Field(None, description="The price of a kWh. Every price is without VAT.")
    vat: TypedVat | None = Field(None, description="VAT in percent; 0 for none. By default that of csms provider set.")
    night_per_kwh: TypedPrice | None = Field(None, description="The price of a kWh at night.")
    night: list[Annotated[Text, AfterValidator(_readable_window)]] | None = Field(
        None, max_length=20, description="When that applies: 22-06 by default, or such as sat,sun. May be repeated."
    )
    hourly: bool | None = Field(None, description="Add each hour's price, from csms tariff import, to that of a kWh.")
    start_fee: TypedPrice | None = Field(None, description="For each charging session.")
    per_hour: TypedPrice | None = Field(None, description="For each hour of charging.")
    idle_per_hour: TypedPrice | None = Field(None, description="For each hour plugged in and not charging.")
    idle_after_minutes: int | None = Field(None, ge=0, le=100_000, description="How long idling is free.")
    min_price: TypedPrice | None = Field(None, description="The least that a charging session costs.")
    max_price: TypedPrice | None = Field(None, description="The most that a charging session costs.")
    priority_per_kwh: list[Annotated[Text, AfterValidator(_readable_surcharge)]] | None = Field(
        None, max_length=10, description="A surcharge for paid priority: 0.05, or 6.1=0.10. May be repeated."
    )


def tariff_from(flags: dict[str, Any], about: dict[str, str]) -> Tariff:
    """The OCPI tariff for the fields of `SimpleTariff`. A fee of 0 is left out."""
    try:
        terms = SimpleTariff.model_validate(flags)
    except ValidationError as error:  # in what an earlier version has kept
        raise as_invalid(error) from None
    if terms.currency is None or (terms.per_kwh is None and not terms.hourly):
        raise Invalid("is required, unless a file is given", field="per_kwh" if terms.currency else "currency")
    if terms.night and terms.night_per_kwh is None:
        raise Invalid("is required with the times of the night", field="night_per_kwh")
    if terms.idle_after_minutes and terms.idle_per_hour is None:
        raise Invalid("is required with a grace time", field="idle_per_hour")
    _require_plausible(terms, terms.currency)

    def element(prices: dict[str, Decimal], restrictions: dict[str, Any] | None = None) -> dict[str, Any]:
        parts = [{"type": kind, "price": price, "vat": terms.vat, "step_size": 1} for kind, price in prices.items()]
        return {"price_components": parts, "restrictions": restrictions}

    elements = []
    if terms.night_per_kwh is not None:
        rules = [rule for text in terms.night or _USUAL_NIGHT for rule in _restrictions(Window.parse(text))]
        elements += [element({"ENERGY": terms.night_per_kwh}, rule) for rule in rules]
    fees = {kind: fee for kind, fee in [("FLAT", terms.start_fee), ("TIME", terms.per_hour)] if fee}
    elements.append(element({"ENERGY": terms.per_kwh or Decimal(0), **fees}))
    if terms.idle_per_hour:
        grace = {"min_idle_duration": terms.idle_after_minutes * 60} if terms.idle_after_minutes else None
        elements.append(element({"PARKING_TIME": terms.idle_per_hour}, grace))
    surcharges = [_surcharge(text, terms.vat) for text in terms.priority_per_kwh or ()]
    fields = {
        "currency": terms.currency,
        "elements": elements,
        "min_price": {"excl_vat": terms.min_price} if terms.min_price else None,
        "max_price": {"excl_vat": terms.max_price} if terms.max_price else None,
        "priority_surcharges": surcharges if any(each.price for each in surcharges) else None,
        "hourly_prices": terms.hourly or None,
    }
    try:
        return Tariff.model_validate(about | fields)
    except ValidationError as error:
        raise as_invalid(error) from None


def _require_plausible(terms: SimpleTariff, currency: str) -> None:
    prices = [(field, kind, getattr(terms, field)) for field, kind in _KINDS.items()]
    prices += [("priority_per_kwh", "ENERGY", _surcharge(text).price) for text in terms.priority_per_kwh or ()]
    for field, kind, price in prices:
        if price and (cause := implausible_price(kind, price, currency)):
            raise Invalid(cause, field=field)


def _restrictions(window: Window) -> list[dict[str, Any]]:
    """In OCPI a weekday ends at midnight, so a night that begins on some days only is two restrictions."""
    days, start, end = window
    parts = [(days, start, end)]
    if len(days) < 7 and 0 < end < start:
        parts = [(days, start, 0), (tuple((day + 1) % 7 for day in days), 0, end)]
    return [
        ({"day_of_week": [DAYS[day] for day in days]} if len(days) < 7 else {})
        | ({"start_time": _time(start), "end_time": _time(end)} if (start, end) != (0, _DAY_MINUTES) else {})
        for days, start, end in parts
    ]


def _time(minute: int) -> str:
    return f"{minute // 60 % 24:02}:{minute % 60:02}"
