"""OCPI 2.2.1's Tariff object, with three additions of ours. Whatever else would change a price is refused by name."""

from datetime import UTC, date, datetime
from decimal import Decimal
from functools import cached_property
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PlainSerializer,
    StringConstraints,
    model_validator,
)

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


class _Object(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class PriceComponent(_Object):
    type: Dimension
    price: UnitPrice
    vat: VatPercent | None = None
    step_size: int = Field(ge=0, le=1_000_000)


class TariffRestrictions(_Object):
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
    # Ours. OCPI's durations run from the start, so it cannot give a grace time after the car is full.
    min_idle_duration: _Seconds | None = None

    @property
    def minutes(self) -> tuple[int, int]:
        """Of the day. The end is not after the start, if it is on the next day."""
        start, end = (int(text[:2]) * 60 + int(text[3:]) if text else 0 for text in (self.start_time, self.end_time))
        return start, end


class TariffElement(_Object):
    price_components: list[PriceComponent] = Field(min_length=1)
    restrictions: TariffRestrictions | None = None


class Price(_Object):
    excl_vat: UnitPrice
    incl_vat: UnitPrice | None = None


class Surcharge(_Object):
    """On each kWh of a charging session that began with paid priority."""

    level: Annotated[str, StringConstraints(pattern=r"^6\.[1-9]$")] | None = None  # None: any
    price: UnitPrice
    vat: VatPercent | None = None


class Tariff(_Object):
    model_config = ConfigDict(extra="allow")  # its name, its texts and its energy mix are only passed on

    currency: Currency
    elements: list[TariffElement] = Field(min_length=1)
    min_price: Price | None = None
    max_price: Price | None = None
    start_date_time: _Instant | None = None
    end_date_time: _Instant | None = None
    # Ours.
    priority_surcharges: list[Surcharge] | None = None
    hourly_prices: Literal[True] | None = None  # they are added to the price of ENERGY

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if (self.model_extra or {}).get("tax_included") == "YES":
            raise ValueError("tax_included cannot be priced; give prices without VAT, as in OCPI 2.2.1")
        if self.min_price and self.max_price and self.min_price.excl_vat > self.max_price.excl_vat:
            raise ValueError("the least price is above the most")
        if any(p and p.incl_vat is not None and p.incl_vat < p.excl_vat for p in (self.min_price, self.max_price)):
            raise ValueError("a price's incl_vat is below its excl_vat")
        return self

    @cached_property
    def restrictions(self) -> list[TariffRestrictions]:
        return [element.restrictions for element in self.elements if element.restrictions]

    @cached_property
    def components(self) -> list[PriceComponent]:
        return [component for element in self.elements for component in element.price_components]

    @cached_property
    def is_plain(self) -> bool:
        """Whether the energy alone settles the price, whenever and however it was drawn."""
        timeless = all(component.type in ("ENERGY", "FLAT") for component in self.components)
        return timeless and not self.restrictions and not self.hourly_prices

    @property
    def states_vat(self) -> bool:
        """Whether anybody has said what the VAT is, be it 0."""
        return any(component.vat is not None for component in self.components)

    @property
    def energy(self) -> PriceComponent | None:
        """The price of a kWh where no restriction gives another."""
        free = (c for element in self.elements if not element.restrictions for c in element.price_components)
        return next((component for component in free if component.type == "ENERGY"), None)

    def without_vat(self) -> "Tariff":
        def strip(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: strip(inner) for name, inner in value.items() if name not in ("vat", "incl_vat")}
            return [*map(strip, value)] if isinstance(value, list) else value

        return Tariff.model_validate(strip(self.as_json()))

    def as_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_none=True)
