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
    since: datetime
    most_amps: float
    register: RegisterChange | None = None  # its last reading before, if that is known only from the database

    @classmethod
    def from_now(cls, evse: EvseState, now: Moment) -> Self:
        return cls(now.at, max(peak(limit.max_draw(now)) for _, limit in evse.profiles()))

    @classmethod
    def over_a_restart(cls, evse: EvseState, stored: Mapping[Purpose, StoredLimit], now: Moment) -> Self | None:
        config, running = evse.config, stored.get("transaction")
        if not (config.session and running and running.session_id == config.session.id and running.stored_at):
            return None
        since, mark = running.stored_at, None
        if running.register and evse.charger.capabilities.keeps_time:
            read_at, wh = running.register
            seconds = (max(now.at - read_at, timedelta()) + CLOCK_SKEW).total_seconds()
            # Before its limit was stored, it may have had any other.
            lead = config.max_amps * (max(since - read_at, timedelta()).total_seconds() + READING_DELAY_SECONDS)
            mark = RegisterChange(wh, now.monotonic - seconds, -peak(running.bound) * seconds, lead)
        return cls(since, max(peak(limit.bound) for limit in stored.values()), mark)

    def is_exceeded_by(self, draw: MeasuredCurrent, taken_at: datetime) -> bool:
        has_followed = taken_at > self.since + CLOCK_SKEW + timedelta(seconds=READING_DELAY_SECONDS)
        return has_followed and not is_within(draw.min_amps, self.most_amps)
