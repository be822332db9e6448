"""A site's fields as they are given and shown, and the SQL for the defaults that depend on other fields."""

from datetime import datetime
from typing import Annotated, ClassVar, Literal, TypeAlias

from pydantic import BeforeValidator, Field, StringConstraints

from csms.fleet.fields.wiring import NO_LOADS, CircuitLoads
from csms.fleet.public.sites import Parking, SiteLocation
from csms.operations.changes import GuardedChanges
from csms.operations.declare import Input, Output
from csms.operations.fields import DecimalComma, LimitAmps, Name, Number, Text, Worded, Zone
from csms.operations.owners.labels import OwnerLabel
from csms.power.policies.registry import DEFAULT_POLICY, POLICY_CHOICES

PolicyName: TypeAlias = Literal[POLICY_CHOICES]  # type: ignore[valid-type]
_Phases = Annotated[Literal[1, 3], BeforeValidator(lambda n: int(n) if n in ("1", "3") else n)]
_Volts = Annotated[float, Field(ge=90, le=1000), DecimalComma]

SHARES_OFFLINE_SQL = "coalesce(s.offline_sharing, s.feeder_id is null)"
"""Whether site `s` shares offline. Under a feeder it is off by default, since cars starting at once overload it."""

# What the chargers of site `s`, whose main supply is `root`, must report. A managed site needs it to check its limits.
# This is the rule of `managed_sites`, spelt out to spare each charger's boot a second lookup of its site.
_IS_MANAGED = "root.limit_amps is not null and s.mode = 'manage'"
_NEEDED_MEASURANDS = "array['Energy.Active.Import.Register', 'Current.Import', 'Power.Active.Import']"
METER_SECONDS_SQL = f"""nullif(coalesce(s.meter_seconds, case when {_IS_MANAGED} then 10
                                                            when s.visitor_reserve is not null then 60 end), 0)"""
CLOSED_TO_VISITORS_SQL = "visitor_reserve = null, visitor_currency = null, visitor_tariff_id = null"
MEASURANDS_SQL = f"nullif(coalesce(s.measurands, case when {_IS_MANAGED} then {_NEEDED_MEASURANDS} end), '{{}}')"


class OneSite(Input):
    """The site to act on."""

    name: Name = Field(description="The site's name.")


class _SiteSettings(CircuitLoads, OneSite):
    limit_amps: LimitAmps | None = Field(
        None, description="The rating of the site's main fuse, in amps per phase. Without it, charging is not limited."
    )
    phases: _Phases | None = Field(None, description="The number of phases of the supply. By default, 3.")
    voltage: _Volts | None = Field(
        None, description="The voltage from phase to neutral. By default, 230 V. For a 230 V IT network, give 133."
    )
    policy: PolicyName | None = Field(None, description="How ordinary drivers share the supply. By default, fair.")
    allowed_peak_amps: LimitAmps | None = Field(
        None,
        description="Let the lowest peak (policy flatten) rise to this many amps if that is cheaper. By default, 0.",
    )
    turn_minutes: int | None = Field(
        None, ge=1, le=720, description="How long a turn lasts when not all cars can get 6 A. By default, 15."
    )
    mode: Literal["manage", "observe"] | None = Field(None, description="A site that only observes sends no limits.")
    offline_sharing: bool | None = Field(
        None,
        description="Give each connector a share for when the server is down. On by default, except under a feeder.",
    )
    tariff: Text | None = Field(None, description="The tariff that applies from now on.")
    timezone: Zone | Literal[""] | None = Field(
        None, description="The time zone, such as Europe/Oslo. By default, the provider's own."
    )
    meter_seconds: int | None = Field(
        None,
        ge=0,
        le=86_400,
        description="Seconds between meter readings. By default, 10 on a site with a limit, or else 300 if a tariff "
        "needs them. Give 0 to keep each charger's own setting.",
    )
    measurands: Annotated[str, StringConstraints(max_length=500, pattern=r"^[A-Za-z., ]*$")] | None = Field(
        None,
        description="What chargers report, most important first, with commas. If emptied, they keep their own setting.",
    )


class SiteFields(SiteLocation, _SiteSettings):
    """A site and its settings."""


class SiteChanges(GuardedChanges, SiteFields):
    """The changes to a site. What is left out stays as it is."""

    when_empty: ClassVar = {
        **NO_LOADS,
        **dict.fromkeys(("limit_amps", "offline_sharing", "meter_seconds", "latitude", "longitude")),
        "policy": DEFAULT_POLICY,
        "allowed_peak_amps": 0,
        "turn_minutes": 15,
    }

    rename: Name | None = Field(None, description="A new name for the site.")
    anyway: bool = Field(False, description="Stop sending limits, or empty one, even if a fuse could then trip.")


class Site(Output):
    """A site: one power supply, with its limits, its policy and its tariff."""

    name: str
    owner: OwnerLabel = None
    limit_amps: Number | None
    reserve_amps: Number
    weekly: list[str]
    mode: str
    offline_sharing: bool
    turn_minutes: int
    phases: int
    voltage: Number
    policy: str
    allowed_peak_amps: Number
    tariff: str | None
    next_tariff: str | None = Field(description="A tariff that will apply from a later date.")
    next_tariff_from: datetime | None
    timezone: str
    public: bool
    publication: Worded | None = Field(description="How it is shown to OCPI peers, or why it is not.")
    address: str | None
    postal_code: str | None
    city: str | None
    country: str | None
    latitude: float | None
    longitude: float | None
    directions: str | None
    parking: Parking | None
    opening_times: list[str]
    meter_seconds: int | None
    measurands: list[str] | None
    chargers: int
