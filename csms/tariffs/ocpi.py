"""The part of OCPI 2.2.1's Tariff object that is priced: energy, with VAT.

Whatever else would change a price is refused by name, never ignored.
"""

from decimal import Decimal
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, PlainSerializer, field_validator, model_validator

from ispcp.values import Currency

# OCPI writes these as JSON numbers. With so few digits they come back from a float unchanged.
_AS_NUMBER = PlainSerializer(float, when_used="json")
UnitPrice = Annotated[Decimal, Field(ge=0, le=1_000_000, decimal_places=6), _AS_NUMBER]
VatPercent = Annotated[Decimal, Field(ge=0, le=100, decimal_places=3), _AS_NUMBER]


class _Object(BaseModel):
    model_config = ConfigDict(extra="allow", frozen=True)

    @model_validator(mode="after")
    def _has_no_unpriced_terms(self) -> Self:
        for term in ("restrictions", "min_price", "max_price", "start_date_time", "end_date_time"):
            if (self.model_extra or {}).get(term):
                raise ValueError(f"{term} cannot be priced; only a plain price per kWh can")
        return self


class PriceComponent(_Object):
    type: str
    price: UnitPrice
    vat: VatPercent | None = None
    step_size: int = Field(ge=0, le=1_000_000)

    @field_validator("type")
    @classmethod
    def _is_energy(cls, dimension: str) -> str:
        if dimension != "ENERGY":
            raise ValueError(f"{dimension} cannot be priced; only ENERGY can")
        return dimension

    def with_vat(self, amount: Decimal) -> Decimal:
        return amount * (1 + (self.vat or Decimal(0)) / 100)


class Element(_Object):
    price_components: list[PriceComponent] = Field(min_length=1)


class Tariff(_Object):
    currency: Currency
    elements: list[Element] = Field(min_length=1)

    @property
    def energy(self) -> PriceComponent:
        """In OCPI the first element that applies wins."""
        return self.elements[0].price_components[0]

    def as_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_none=True)
