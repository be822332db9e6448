"""The objects of the Locations module. Their enums are texts, since peers send values that the specification lacks."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from csms.roaming.ocpi.objects.types import (
    BusinessDetails,
    CiString36,
    DateTime,
    DisplayText,
    GeoLocation,
    OcpiObject,
    OwnedObject,
    String,
)

MAX_LOCATION_EVSES, MAX_EVSE_CONNECTORS = 5000, 50

_Rating = Annotated[int, BeforeValidator(lambda n: n // 1 if isinstance(n, float) else n), Field(ge=0, lt=2**31)]


class Connector(OcpiObject):
    """A socket, or a cable with its plug."""

    id: CiString36
    standard: String
    format: String
    power_type: String
    max_voltage: _Rating
    max_amperage: _Rating
    max_electric_power: _Rating | None = None
    tariff_ids: list[String] = Field([])
    terms_and_conditions: String | None = None
    last_updated: DateTime

    @property
    def max_power_w(self) -> int:
        """The most that it delivers."""
        phases = {"AC_3_PHASE": 3, "AC_2_PHASE": 2, "AC_2_PHASE_SPLIT": 2}.get(self.power_type, 1)
        return self.max_electric_power or self.max_voltage * self.max_amperage * phases


class Evse(OcpiObject):
    """What charges one car at a time."""

    uid: CiString36
    evse_id: String | None = None
    status: String
    capabilities: list[String] = Field([])
    connectors: list[Connector] = Field(max_length=MAX_EVSE_CONNECTORS)
    floor_level: String | None = None
    physical_reference: String | None = None
    directions: list[DisplayText] | None = None
    parking_restrictions: list[String] | None = None
    last_updated: DateTime

    def connector(self, connector_id: str) -> Connector | None:
        """Return its connector with this id, in any letter case."""
        return next((each for each in self.connectors if each.id.upper() == connector_id.upper()), None)


class RegularHours(OcpiObject):
    """When a location is open on one day of the week, in local time. Monday is 1."""

    weekday: int
    period_begin: String
    period_end: String


class Hours(OcpiObject):
    """A location's opening hours."""

    twentyfourseven: bool
    regular_hours: list[RegularHours] | None = None


class PublishToken(OcpiObject):
    """The tokens that may see a location which is not public: those that match every field that is set."""

    uid: String | None = None
    type: String | None = None
    visual_number: String | None = None
    issuer: String | None = None
    group_id: String | None = None


class Location(OwnedObject):
    """A group of EVSEs at one address."""

    id: CiString36
    publish: bool
    publish_allowed_to: list[PublishToken] | None = None
    name: String | None = None
    address: String
    city: String
    postal_code: String | None = None
    state: String | None = None
    country: String
    coordinates: GeoLocation
    parking_type: String | None = None
    evses: list[Evse] = Field([], max_length=MAX_LOCATION_EVSES)
    directions: list[DisplayText] | None = None
    operator: BusinessDetails | None = None
    owner: BusinessDetails | None = None
    time_zone: String
    opening_times: Hours | None = None

    def evse(self, uid: str) -> Evse | None:
        """Return its EVSE with this uid, in any letter case."""
        return next((each for each in self.evses if each.uid.upper() == uid.upper()), None)
