"""The CDR: one ended charging session with its price, or the credit that cancels one."""

from pydantic import Field

from csms.roaming.ocpi.objects.tariffs import CurrencyCode, OcpiTariff
from csms.roaming.ocpi.objects.tokens import AuthMethod, CdrToken
from csms.roaming.ocpi.objects.types import (
    CiString36,
    CiString39,
    DateTime,
    GeoLocation,
    Number,
    OcpiObject,
    OcpiPrice,
    OwnedObject,
    String,
)

MAX_PERIODS = 20_000  # one for each minute of nearly two weeks


class CdrDimension(OcpiObject):
    """An amount in a period, such as `ENERGY` in kWh, or `TIME` and `PARKING_TIME` in hours."""

    type: String
    volume: Number


class CdrPeriod(OcpiObject):
    """OCPI's ChargingPeriod. It lasts until the next one starts, and costs nothing if it names no tariff."""

    start_date_time: DateTime
    dimensions: list[CdrDimension] = Field(max_length=100)
    tariff_id: CiString36 | None = None


class CdrLocation(OcpiObject):
    """Where the car charged."""

    id: CiString36
    name: String | None = None
    address: String
    city: String
    postal_code: String | None = None
    state: String | None = None
    country: String
    coordinates: GeoLocation
    evse_uid: CiString36 | None = None  # OCPI requires it, and some peers leave it out
    evse_id: String
    connector_id: CiString36
    connector_standard: String
    connector_format: String
    connector_power_type: String


class CdrSignedValue(OcpiObject):
    """One reading that the meter signed."""

    nature: String
    plain_data: str
    signed_data: str  # in Base64


class CdrSignedData(OcpiObject):
    """The readings that the meter signed, and its key."""

    encoding_method: String
    encoding_method_version: int | None = None
    public_key: str | None = None  # in Base64
    signed_values: list[CdrSignedValue]
    url: String | None = None


class Cdr(OwnedObject):
    """A charge detail record. It is never changed: a credit repeats it with a new id, and negates `total_cost`."""

    id: CiString39
    start_date_time: DateTime
    end_date_time: DateTime
    session_id: CiString36 | None = None
    cdr_token: CdrToken
    auth_method: AuthMethod
    authorization_reference: CiString36 | None = None
    cdr_location: CdrLocation
    meter_id: String | None = None
    currency: CurrencyCode
    tariffs: list[OcpiTariff] | None = Field(None, max_length=1000)
    charging_periods: list[CdrPeriod] = Field(min_length=1, max_length=MAX_PERIODS)
    signed_data: CdrSignedData | None = None
    total_cost: OcpiPrice
    total_fixed_cost: OcpiPrice | None = None
    total_energy: Number
    total_energy_cost: OcpiPrice | None = None
    total_time: Number
    total_time_cost: OcpiPrice | None = None
    total_parking_time: Number | None = None
    total_parking_cost: OcpiPrice | None = None
    total_reservation_cost: OcpiPrice | None = None
    remark: String | None = None
    invoice_reference_id: String | None = None
    credit: bool | None = None
    credit_reference_id: CiString39 | None = None
    home_charging_compensation: bool | None = None
