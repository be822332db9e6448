"""The Tariff as it travels between parties.

`csms.tariffs.ocpi` has the form that we price by, which has fields of our own and refuses what it does not know.
Here both are ignored, so nothing outside the specification can change a price.
"""

from datetime import date
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, StringConstraints

from csms.roaming.ocpi.objects.types import (
    CiString36,
    DateTime,
    Number,
    OcpiDisplayText,
    OcpiObject,
    OcpiPrice,
    OwnedObject,
)
from csms.tariffs.ocpi import DayOfWeek, Dimension

MAX_ELEMENTS = 5000  # a price for each quarter of an hour in a month fits


def _midnight_as_zero(text: object) -> object:
    return "00:00" if text == "24:00" else text


TimeOfDay = Annotated[
    str, StringConstraints(pattern=r"^([01][0-9]|2[0-3]):[0-5][0-9]$"), BeforeValidator(_midnight_as_zero)
]
CurrencyCode = Annotated[str, StringConstraints(pattern=r"^[A-Za-z]{3}$", to_upper=True)]
_Count = Annotated[int, Field(ge=0, le=10**9)]


class OcpiPriceComponent(OcpiObject):
    """The price of one dimension without VAT: for a kWh, for an hour, or once."""

    type: Dimension
    price: Number
    vat: Number | None = None
    step_size: _Count = 1


class OcpiRestrictions(OcpiObject):
    """The conditions under which an element applies. All that are given must hold."""

    start_time: TimeOfDay | None = None
    end_time: TimeOfDay | None = None
    start_date: date | None = None
    end_date: date | None = None
    min_kwh: Number | None = None
    max_kwh: Number | None = None
    min_current: Number | None = None
    max_current: Number | None = None
    min_power: Number | None = None
    max_power: Number | None = None
    min_duration: _Count | None = None
    max_duration: _Count | None = None
    day_of_week: list[DayOfWeek] | None = None
    reservation: Literal["RESERVATION", "RESERVATION_EXPIRES"] | None = None


class OcpiTariffElement(OcpiObject):
    """Prices, and when they apply. For each dimension, the first element that applies counts."""

    price_components: list[OcpiPriceComponent] = Field(min_length=1, max_length=100)
    restrictions: OcpiRestrictions | None = None


class OcpiTariff(OwnedObject):
    """A party's prices, in one currency."""

    id: CiString36
    currency: CurrencyCode
    type: str | None = None
    tariff_alt_text: list[OcpiDisplayText] | None = None
    tariff_alt_url: str | None = None
    min_price: OcpiPrice | None = None
    max_price: OcpiPrice | None = None
    elements: list[OcpiTariffElement] = Field(min_length=1, max_length=MAX_ELEMENTS)
    start_date_time: DateTime | None = None
    end_date_time: DateTime | None = None
    energy_mix: dict[str, Any] | None = None

    def prices(self) -> dict[str, Any]:
        """Return what decides a price, as JSON for `csms.tariffs.ocpi.Tariff`, which may still refuse its values."""
        names = "currency", "elements", "min_price", "max_price"
        return {name: value for name, value in self.as_json().items() if name in names}
