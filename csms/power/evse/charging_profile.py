"""From a schedule to what a charger is sent, which never allows more at any instant."""

from datetime import datetime, timedelta
from typing import NamedTuple

from csms.fleet.commands import Schedule
from csms.power.model.capabilities import Capabilities, ProfileFormat
from csms.power.model.recurrence import as_one_day, recurs, without_recurrence
from csms.power.model.schedule import truncate, with_clock_margins

_EXPIRES_AFTER = timedelta(minutes=3)  # its last fall, so that a clock that is ahead does not end it early


class ChargingProfile(NamedTuple):
    schedule: Schedule
    daily: bool = False
    expires: datetime | None = None


def build_profile(
    schedule: Schedule,
    horizon: datetime,
    capabilities: Capabilities,
    form: ProfileFormat,
    now: datetime,
    *,
    is_default: bool,
) -> ChargingProfile:
    """Only a default recurs. A transaction's limit gives way to it once its own turns have run out."""
    if form.profile_kind == "relative":
        return ChargingProfile(truncate(schedule, 1))
    if not recurs(schedule, horizon):
        return ChargingProfile(with_clock_margins(schedule))
    minute = now.replace(second=0, microsecond=0)
    if is_default and capabilities.takes_recurring and (day := as_one_day(schedule, horizon, minute)):
        return ChargingProfile(truncate(day, capabilities.periods), daily=True)
    once = with_clock_margins(truncate(without_recurrence(schedule, horizon), capabilities.periods))
    return ChargingProfile(once, expires=None if is_default or len(once) == 1 else once[-1].start + _EXPIRES_AFTER)
