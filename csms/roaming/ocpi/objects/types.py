"""The types that all of OCPI's modules share."""

from datetime import UTC, datetime
from decimal import Decimal
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    GetCoreSchemaHandler,
    PlainSerializer,
    StringConstraints,
    model_validator,
)
from pydantic_core import CoreSchema

from csms.common.values import in_utc

Role = Literal["CPO", "EMSP", "HUB", "NAP", "NSP", "OTHER", "SCSP"]
InterfaceRole = Literal["SENDER", "RECEIVER"]


def timestamp(at: datetime) -> str:
    """Write an instant as OCPI does: in UTC, and to the millisecond at most."""
    return at.astimezone(UTC).isoformat(timespec="milliseconds").removesuffix("+00:00").removesuffix(".000") + "Z"


def _ascii(max_length: int) -> StringConstraints:
    return StringConstraints(min_length=1, max_length=max_length, pattern=r"^[ -~]*$")


def _without_dust(number: Decimal) -> Decimal:
    return number if number.adjusted() > -20 else Decimal(0)  # exact sums with 1e-999999999 would never end


# Ids keep their spelling, and are compared in upper case.
CiString36 = Annotated[str, _ascii(36)]
CiString39 = Annotated[str, _ascii(39)]
CountryCode = Annotated[str, StringConstraints(pattern=r"^[A-Za-z]{2}$", to_upper=True)]
PartyId = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9]{3}$", to_upper=True)]
String = Annotated[str, Field(max_length=2000)]  # peers often exceed the specification's own lengths
DateTime = Annotated[
    datetime,
    AfterValidator(lambda at: in_utc(at if at.tzinfo else at.replace(tzinfo=UTC))),
    PlainSerializer(timestamp, when_used="json"),
]
# With four decimals, these come back from a JSON number unchanged.
Number = Annotated[
    Decimal, Field(gt=-(10**11), lt=10**11), AfterValidator(_without_dust), PlainSerializer(float, when_used="json")
]


class Party(NamedTuple):
    """A company in OCPI. Both parts are in upper case."""

    country_code: str
    party_id: str

    def __str__(self) -> str:
        return f"{self.country_code}*{self.party_id}"


def _stop_at_first_fault(schema: object) -> None:
    if isinstance(schema, dict):
        if schema.get("type") == "list":
            schema["fail_fast"] = True
        for part in schema.values():
            _stop_at_first_fault(part)


class OcpiObject(BaseModel):
    """An object that is exchanged with a peer. Unknown fields are ignored, and null counts as left out."""

    model_config = ConfigDict(frozen=True, defer_build=True)  # so that a server without OCPI starts as quickly

    @classmethod
    def __get_pydantic_core_schema__(cls, source: type[BaseModel], handler: GetCoreSchemaHandler) -> CoreSchema:
        schema = handler(source)
        _stop_at_first_fault(handler.resolve_ref_schema(schema))  # all faults of a long list would take gigabytes
        return schema

    @model_validator(mode="before")
    @classmethod
    def _without_nulls(cls, data: Any) -> Any:
        has_null = isinstance(data, dict) and None in data.values()
        return {name: value for name, value in data.items() if value is not None} if has_null else data

    def as_json(self) -> dict[str, Any]:
        """Return it as it is sent and stored."""
        return self.model_dump(mode="json", exclude_none=True)

    def changed(self, **fields: Any) -> Self:
        """Return a copy with other values."""
        return self.model_copy(update=fields)


class OwnedObject(OcpiObject):
    """An object that names the party which it belongs to."""

    country_code: CountryCode
    party_id: PartyId
    last_updated: DateTime

    @property
    def party(self) -> Party:
        """Its owner."""
        return Party(self.country_code, self.party_id)


class OcpiPrice(OcpiObject):
    """An amount without VAT, and perhaps with it."""

    excl_vat: Number
    incl_vat: Number | None = None


class OcpiDisplayText(OcpiObject):
    """A text for a driver, in one language."""

    language: String
    text: String


class GeoLocation(OcpiObject):
    """A position in degrees, which OCPI writes as text."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    latitude: String
    longitude: String


class BusinessDetails(OcpiObject):
    """What drivers know a company by."""

    name: String
    website: String | None = None
