"""The objects of the Sessions module."""

from typing import Annotated, Literal

from pydantic import StringConstraints

from csms.roaming.ocpi.objects.cdrs import CdrPeriod
from csms.roaming.ocpi.objects.tokens import AuthMethod, CdrToken
from csms.roaming.ocpi.objects.types import CiString36, DateTime, Number, OcpiObject, OcpiPrice, OwnedObject, String

SessionStatus = Literal["ACTIVE", "COMPLETED", "INVALID", "PENDING", "RESERVATION"]
ChargingPreferencesResponse = Literal[
    "ACCEPTED", "DEPARTURE_REQUIRED", "ENERGY_NEED_REQUIRED", "NOT_POSSIBLE", "PROFILE_TYPE_NOT_SUPPORTED"
]


class OcpiSession(OwnedObject):
    """A charging session or a reservation, as its operator shows it to the driver's home."""

    id: CiString36
    start_date_time: DateTime
    end_date_time: DateTime | None = None
    kwh: Number
    cdr_token: CdrToken
    auth_method: AuthMethod
    authorization_reference: CiString36 | None = None
    location_id: CiString36
    evse_uid: CiString36
    connector_id: CiString36
    meter_id: String | None = None
    currency: Annotated[str, StringConstraints(pattern=r"^[A-Za-z]{3}$", to_upper=True)]
    charging_periods: list[CdrPeriod] | None = None
    total_cost: OcpiPrice | None = None  # without one, the cost is not known
    status: SessionStatus


class ChargingPreferences(OcpiObject):
    """What a driver wants of a running charging session."""

    profile_type: String  # CHEAP, FAST, GREEN or REGULAR. Any other gets the answer that it is not supported
    departure_time: DateTime | None = None
    energy_need: Number | None = None  # in kWh
    discharge_allowed: bool = False
