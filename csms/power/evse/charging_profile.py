"""Turns a schedule into the charging profile that is sent, which never allows more at any instant."""

from datetime import datetime, timedelta
from typing import NamedTuple

from csms.fleet.commands import Schedule
from csms.power.model.capabilities import Capabilities, ProfileFormat
from csms.power.model.recurrence import as_one_day, recurs, without_recurrence
from csms.power.model.schedule import truncate, with_clock_margins

_EXPIRES_AFTER = timedelta(minutes=3)  # its last fall, so that a clock that is ahead does not end it early


class ChargingProfile(NamedTuple):
    """A schedule as a charger gets it: perhaps recurring each day, perhaps with a validTo."""

    schedule: Schedule
    daily: bool = False
    expires: datetime | None = None


def build_profile(
    schedule: Schedule, horizon: datetime, charger: Capabilities, fmt: ProfileFormat, now: datetime, is_default: bool
) -> ChargingProfile:
    """Fit a schedule to a charger's capabilities and to a format.

    Only a default recurs. A transaction's profile expires, and so gives way to it, once its own turns have run out.
    """
    if fmt.profile_kind == "relative":
        return ChargingProfile(truncate(schedule, 1))
    if not recurs(schedule, horizon):
        return ChargingProfile(with_clock_margins(schedule))
    minute = now.replace(second=0, microsecond=0)
    if is_default and charger.takes_recurring and (day := as_one_day(schedule, horizon, minute)):
        return ChargingProfile(truncate(day, charger.periods), daily=True)
    once = with_clock_margins(truncate(without_recurrence(schedule, horizon), charger.periods))
    return ChargingProfile(once, expires=None if is_default or len(once) == 1 else once[-1].start + _EXPIRES_AFTER)
