"""OCPI 2.2.1's Tariff object, with three additions of ours. Any other field that would change a price is refused."""

from datetime import UTC, date, datetime
from decimal import Decimal
from functools import cached_property
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PlainSerializer, StringConstraints, model_validator

from csms.common.errors import BadValue
from csms.common.values import Currency

Dimension = Literal["ENERGY", "FLAT", "PARKING_TIME", "TIME"]
DayOfWeek = Literal["MONDAY", "TUESDAY", "WEDNESDAY", "THURSDAY", "FRIDAY", "SATURDAY", "SUNDAY"]
DAYS: tuple[DayOfWeek, ...] = get_args(DayOfWeek)

# OCPI writes these as JSON numbers. With so few digits they come back from a float unchanged.
_AS_NUMBER = PlainSerializer(float, when_used="json")
UnitPrice = Annotated[Decimal, Field(ge=0, le=1_000_000, decimal_places=6), _AS_NUMBER]
VatPercent = Annotated[Decimal, Field(ge=0, le=100, decimal_places=3), _AS_NUMBER]
_Kwh = Annotated[Decimal, Field(ge=0, le=1_000_000, decimal_places=6), _AS_NUMBER]
_Rate = Annotated[float, Field(ge=0, le=1_000_000)]
_Seconds = Annotated[int, Field(ge=0, le=10**9)]
_TimeOfDay = Annotated[str, StringConstraints(pattern=r"^([01][0-9]|2[0-3]):[0-5][0-9]$")]
_Instant = Annotated[datetime, AfterValidator(lambda at: at if at.tzinfo else at.replace(tzinfo=UTC))]


class _OcpiObject(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class PriceComponent(_OcpiObject):
    """The price of one dimension without VAT: for a kWh, for an hour, or once."""

    type: Dimension
    price: UnitPrice
    vat: VatPercent | None = None
    step_size: int = Field(ge=0, le=1_000_000)


class TariffRestrictions(_OcpiObject):
    """The conditions under which an element applies. All that are given must hold."""

    start_time: _TimeOfDay | None = None
    end_time: _TimeOfDay | None = None
    start_date: date | None = None
    end_date: date | None = None
    day_of_week: list[DayOfWeek] | None = None
    min_kwh: _Kwh | None = None
    max_kwh: _Kwh | None = None
    min_current: _Rate | None = None
    max_current: _Rate | None = None
    min_power: _Rate | None = None
    max_power: _Rate | None = None
    min_duration: _Seconds | None = None
    max_duration: _Seconds | None = None
    reservation: Literal["RESERVATION", "RESERVATION_EXPIRES"] | None = None
    # Not in OCPI. Its durations run from the start, so it cannot give a grace time after the car is full.
    min_idle_duration: _Seconds | None = None

    @property
    def minutes(self) -> tuple[int, int]:
        """The start and the end as minutes of the day. An end that is not after the start is on the next day."""
        start, end = (int(text[:2]) * 60 + int(text[3:]) if text else 0 for text in (self.start_time, self.end_time))
        return start, end


class TariffElement(_OcpiObject):
    """Prices, and when they apply. For each dimension, the first element that applies counts."""

    price_components: list[PriceComponent] = Field(min_length=1)
    restrictions: TariffRestrictions | None = None


class Price(_OcpiObject):
    """An amount without VAT, and perhaps with it."""

    excl_vat: UnitPrice
    incl_vat: UnitPrice | None = None


class Surcharge(_OcpiObject):
    """An extra price for each kWh of a charging session that began with paid priority."""

    level: Annotated[str, StringConstraints(pattern=r"^6\.[1-9]$")] | None = None  # None: any
    price: UnitPrice
    vat: VatPercent | None = None


class Tariff(_OcpiObject):
    """The prices of charging, in one currency."""

    model_config = ConfigDict(extra="allow")  # its name, its texts and its energy mix are only passed on

    currency: Currency
    elements: list[TariffElement] = Field(min_length=1)
    min_price: Price | None = None
    max_price: Price | None = None
    start_date_time: _Instant | None = None
    end_date_time: _Instant | None = None
    # These two are not in OCPI.
    priority_surcharges: list[Surcharge] | None = None
    hourly_prices: Literal[True] | None = None  # they are added to the price of ENERGY

    @model_validator(mode="after")
    def _check_prices(self) -> Self:
        if (self.model_extra or {}).get("tax_included") == "YES":
            raise BadValue("tariff-tax-included")
        if self.min_price and self.max_price and self.min_price.excl_vat > self.max_price.excl_vat:
            raise BadValue("tariff-min-above-max")
        if any(p and p.incl_vat is not None and p.incl_vat < p.excl_vat for p in (self.min_price, self.max_price)):
            raise BadValue("tariff-gross-below-net")
        return self

    @cached_property
    def restrictions(self) -> list[TariffRestrictions]:
        """The restrictions of all its elements."""
        return [element.restrictions for element in self.elements if element.restrictions]

    @cached_property
    def components(self) -> list[PriceComponent]:
        """The price components of all its elements."""
        return [component for element in self.elements for component in element.price_components]

    @cached_property
    def is_plain(self) -> bool:
        """Whether the energy alone decides the price, whenever and however it was drawn."""
        timeless = all(component.type in ("ENERGY", "FLAT") for component in self.components)
        return timeless and not self.restrictions and not self.hourly_prices

    @property
    def states_vat(self) -> bool:
        """Whether it gives a rate of VAT, even if that is 0."""
        return any(component.vat is not None for component in self.components)

    @property
    def energy(self) -> PriceComponent | None:
        """The price of a kWh where no restriction gives another."""
        free = (c for element in self.elements if not element.restrictions for c in element.price_components)
        return next((component for component in free if component.type == "ENERGY"), None)

    def without_vat(self) -> "Tariff":
        """Return a copy with no VAT, as for a peer under reverse charge."""

        def strip(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: strip(inner) for name, inner in value.items() if name not in ("vat", "incl_vat")}
            return [*map(strip, value)] if isinstance(value, list) else value

        return Tariff.model_validate(strip(self.as_json()))

    def as_json(self) -> dict[str, Any]:
        """Return it in OCPI's JSON form, as it is stored and sent."""
        return self.model_dump(mode="json", exclude_none=True)


def free_of_charge(currency: str) -> Tariff:
    """Return the tariff under which charging costs nothing."""
    fee = PriceComponent(type="FLAT", price=Decimal(0), step_size=1)
    return Tariff(currency=currency, elements=[TariffElement(price_components=[fee])])
