"""A site, as it is given and as it is shown."""

from datetime import datetime
from typing import Annotated, Literal, TypeAlias

from pydantic import BeforeValidator, Field, StringConstraints

from csms.fleet.fields.wiring import CircuitLoads
from csms.operations.declare import Input, Output
from csms.operations.fields import DecimalComma, LimitAmps, Name, Number, Text, Zone
from csms.power.policies import POLICY_CHOICES

PolicyName: TypeAlias = Literal[POLICY_CHOICES]  # type: ignore[valid-type]


# Of the site `s`. Under a feeder, cars that all began by themselves would overload it.
SHARES_OFFLINE_SQL = "coalesce(s.offline_sharing, s.feeder_id is null)"

# What the chargers of the site `s`, whose supply is `root`, are asked to report. A site with a limit judges by it.
_IS_MANAGED = "root.limit_amps is not null and s.mode = 'manage'"
_NEEDED = "array['Energy.Active.Import.Register', 'Current.Import', 'Power.Active.Import']"
METER_SECONDS_SQL = f"nullif(coalesce(s.meter_seconds, case when {_IS_MANAGED} then 10 end), 0)"
MEASURANDS_SQL = f"nullif(coalesce(s.measurands, case when {_IS_MANAGED} then {_NEEDED} end), '{{}}')"


class OneSite(Input):
    name: Name = Field(description="The site's name.")


class SiteFields(CircuitLoads, OneSite):
    limit_amps: LimitAmps | None = Field(
        None, description="Of its supply, per phase. Without it, cars are not managed."
    )
    phases: Annotated[Literal[1, 3], BeforeValidator(lambda n: int(n) if n in ("1", "3") else n)] | None = Field(
        None, description="The supply's phases; 3 at first."
    )
    voltage: Annotated[float, Field(ge=90, le=1000), DecimalComma] | None = Field(
        None, description="Volts from phase to neutral; 230 at first."
    )
    policy: PolicyName | None = Field(None, description="How ordinary drivers share; fair at first.")
    allowed_peak_amps: LimitAmps | None = Field(
        None, description="Let flatten's peak rise this far, where that is cheaper; 0 at first."
    )
    turn_minutes: int | None = Field(
        None, ge=1, le=720, description="A turn, where 6 A each does not fit; 15 at first."
    )
    mode: Literal["manage", "observe"] | None = Field(None, description="With observe, no limit is sent.")
    offline_sharing: bool | None = Field(
        None, description="With no server, give each connector a share; on unless you say so."
    )
    tariff: Text | None = Field(None, description="The tariff from now on; '' for none.")
    timezone: Zone | Literal[""] | None = Field(
        None, description="Such as Europe/Oslo. Without one, or with '', the site keeps the zone of csms provider set."
    )
    address: Text | None = Field(None, description="The street address.")
    meter_seconds: int | None = Field(
        None,
        ge=0,
        le=86_400,
        description="How often its chargers report: 10 under a limit, 300 if a tariff needs it; 0 leaves them alone.",
    )
    measurands: Annotated[str, StringConstraints(max_length=500, pattern=r"^[A-Za-z., ]*$")] | None = Field(
        None, description="What they report, most important first, with commas; '' leaves them alone."
    )


class SiteChanges(SiteFields):
    rename: Name | None = Field(None, description="A new name.")
    anyway: bool = Field(False, description="Observe although the chargers' ratings exceed a limit.")


class Site(Output):
    name: str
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
    next_tariff: str | None = Field(description="One that has been assigned from a later date.")
    next_tariff_from: datetime | None
    timezone: str
    address: str | None
    meter_seconds: int | None
    measurands: list[str] | None
    chargers: int
