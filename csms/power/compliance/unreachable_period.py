"""What an EVSE was allowed while we could not reach it, so that what it drew then can be judged afterwards."""

from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import NamedTuple, Self

from csms.power.compliance.energy_register import RegisterChange
from csms.power.evse.measured_current import READING_DELAY_SECONDS, MeasuredCurrent, is_within
from csms.power.evse.state import EvseState
from csms.power.model.schedule import CLOCK_SKEW, peak
from csms.power.model.site_config import Purpose, StoredLimit
from csms.power.model.time import Moment


class UnreachablePeriod(NamedTuple):
    """Since when an EVSE has been out of reach, and the highest limit that it may have had."""

    since: datetime
    max_amps: float
    register: RegisterChange | None = None  # its last reading before, if that is known only from the database

    @classmethod
    def from_now(cls, evse: EvseState, now: Moment) -> Self:
        """Begin one for a charger that has just gone offline."""
        return cls(now.at, max(peak(profile.max_draw(now)) for _, profile in evse.profiles()))

    @classmethod
    def over_a_restart(cls, evse: EvseState, stored: Mapping[Purpose, StoredLimit], now: Moment) -> Self | None:
        """Return the one since its running car's limit was stored, for a controller that takes over."""
        config, running = evse.config, stored.get("transaction")
        if not (config.session and running and running.session_id == config.session.id and running.stored_at):
            return None
        since, change = running.stored_at, None
        if running.register and evse.charger.capabilities.keeps_time:
            read_at, wh = running.register
            seconds = (max(now.at - read_at, timedelta()) + CLOCK_SKEW).total_seconds()
            # Before its limit was stored, it may have had any other.
            slack = config.max_amps * (max(since - read_at, timedelta()).total_seconds() + READING_DELAY_SECONDS)
            change = RegisterChange(wh, now.monotonic - seconds, -peak(running.max_draw) * seconds, slack)
        return cls(since, max(peak(limit.max_draw) for limit in stored.values()), change)

    def is_exceeded_by(self, current: MeasuredCurrent, taken_at: datetime) -> bool:
        """Tell whether a reading from the charger's queue shows more than it was allowed."""
        has_followed = taken_at > self.since + CLOCK_SKEW + timedelta(seconds=READING_DELAY_SECONDS)
        return has_followed and not is_within(current.min_amps, self.max_amps)
