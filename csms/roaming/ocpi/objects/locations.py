"""The objects of the Locations module. Their enums are texts, since peers send values that the specification lacks."""

from datetime import datetime
from typing import Annotated, Any, TypeVar
from zoneinfo import ZoneInfo

from pydantic import (
    BeforeValidator,
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from csms.roaming.ocpi.objects.types import (
    BusinessDetails,
    CiString36,
    DateTime,
    GeoLocation,
    OcpiDisplayText,
    OcpiObject,
    OwnedObject,
    String,
)

_T = TypeVar("_T")


def _or_none(value: object, validate: ValidatorFunctionWrapHandler) -> Any:
    try:
        return validate(value)
    except ValidationError:
        return None


_Detail = Annotated[_T | None, WrapValidator(_or_none)]  # one that cannot be read does not cost the whole Location
_Unread = Any  # it is only kept, for a peer that reads its object back
_Rating = Annotated[int, BeforeValidator(lambda n: n // 1 if isinstance(n, float) else n), Field(ge=0, lt=2**31)]


class Connector(OcpiObject):
    """A socket, or a cable with its plug."""

    id: CiString36
    standard: String
    format: String
    # These three are required, but one of the specification's own examples lacks them.
    power_type: String = ""
    max_voltage: _Rating = 0
    max_amperage: _Rating = 0
    max_electric_power: _Rating | None = None
    tariff_ids: list[String] = Field([])
    terms_and_conditions: String | None = None
    last_updated: DateTime

    @property
    def max_power_w(self) -> int:
        """The most that it delivers, or 0 if that is not known."""
        phases = {"AC_3_PHASE": 3, "AC_2_PHASE": 2, "AC_2_PHASE_SPLIT": 2}.get(self.power_type, 1)
        return self.max_electric_power or self.max_voltage * self.max_amperage * phases


class Evse(OcpiObject):
    """What charges one car at a time."""

    uid: CiString36
    evse_id: String | None = None
    status: String
    capabilities: list[String] = Field([])
    connectors: list[Connector]
    floor_level: _Detail[String] = None
    physical_reference: _Detail[String] = None
    directions: _Detail[list[OcpiDisplayText]] = None
    parking_restrictions: _Detail[list[String]] = None
    status_schedule: _Unread = None
    coordinates: _Unread = None
    images: _Unread = None
    last_updated: DateTime

    @model_validator(mode="before")
    @classmethod
    def _with_dated_connectors(cls, data: Any) -> Any:
        """Give its own time to a connector that has none, as in one of the specification's examples."""
        if not (isinstance(data, dict) and isinstance(connectors := data.get("connectors"), list)):
            return data
        dated = {"last_updated": data.get("last_updated")}
        return data | {"connectors": [dated | each if isinstance(each, dict) else each for each in connectors]}

    @property
    def is_removed(self) -> bool:
        """Whether it is gone for good."""
        return self.status.upper() == "REMOVED"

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
    exceptional_openings: _Unread = None
    exceptional_closings: _Unread = None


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
    postal_code: _Detail[String] = None
    state: String | None = None
    country: String
    coordinates: GeoLocation
    parking_type: String | None = None
    evses: list[Evse] = Field([])
    directions: _Detail[list[OcpiDisplayText]] = None
    operator: _Detail[BusinessDetails] = None
    suboperator: _Detail[BusinessDetails] = None
    owner: _Detail[BusinessDetails] = None
    time_zone: String
    opening_times: _Detail[Hours] = None
    charging_when_closed: _Unread = None
    related_locations: _Unread = None
    facilities: _Unread = None
    images: _Unread = None
    energy_mix: _Unread = None

    def is_closed(self, now: datetime) -> bool:
        """Say whether its regular hours leave no doubt that it is closed."""
        hours = self.opening_times
        if not (hours and hours.regular_hours) or hours.twentyfourseven or hours.exceptional_openings:
            return False
        try:
            local = now.astimezone(ZoneInfo(self.time_zone))
        except (KeyError, ValueError, OSError):
            return False
        spans = [(each.weekday, each.period_begin.zfill(5), each.period_end.zfill(5)) for each in hours.regular_hours]
        return not any(
            end <= begin or (day == local.isoweekday() and begin <= f"{local:%H:%M}" <= end)
            for day, begin, end in spans
        )

    def evse(self, uid: str) -> Evse | None:
        """Return its EVSE with this uid, in any letter case."""
        return next((each for each in self.evses if each.uid.upper() == uid.upper()), None)
