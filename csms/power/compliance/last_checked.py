"""The fast path for readings. Most show a car that goes on as it was, within its limit, and need no judging."""

from typing import NamedTuple, Self

from csms.fleet.commands import Schedule
from csms.power.evse.demand import DemandEstimate
from csms.power.evse.measured_current import MeasuredCurrent
from csms.power.evse.profile_state import ProfileState
from csms.power.evse.state import EvseState
from csms.power.model.schedule import CLOCK_SKEW
from csms.power.model.time import Moment
from csms.sessions.energy.model import Reading

_NOISE_AMPS = 0.3
_JUDGE_EVERY_SECONDS = 60


class LastCheckedReading(NamedTuple):
    """A reading that was judged in full, and what it was judged against."""

    l1: float
    l2: float
    l3: float
    profile: ProfileState
    confirmed: Schedule
    demand: DemandEstimate
    expiry_time: float

    @classmethod
    def of(cls, evse: EvseState, reading: Reading, current: MeasuredCurrent, now: Moment) -> Self | None:
        """Remember a reading if it shows a car that uses its whole confirmed limit, on known phases."""
        profile, demand = evse.active_profile, evse.demand
        first, *later = profile.confirmed
        if evse.config.is_dc or current.by_phase is None or profile.unconfirmed or demand.used_amps is not None:
            return None
        uses_its_limit = 0.9 * first.amps <= current.max_amps <= first.amps
        if not (uses_its_limit and demand.phases and demand.phases == current.phases):
            return None
        seconds = min([_JUDGE_EVERY_SECONDS, *((period.start - now.at).total_seconds() for period in later)])
        currents = reading.amps_l1 or 0, reading.amps_l2 or 0, reading.amps_l3 or 0
        return cls(*currents, profile, profile.confirmed, demand, now.monotonic + seconds)

    def still_holds(self, evse: EvseState, reading: Reading, now: Moment) -> bool:
        """Tell whether a new reading shows the same currents, for the same car and limit."""
        l1, l2, l3, profile, confirmed, demand, expiry_time = self
        return (
            now.monotonic < expiry_time
            and abs((reading.amps_l1 or 0) - l1) + abs((reading.amps_l2 or 0) - l2) + abs((reading.amps_l3 or 0) - l3)
            < _NOISE_AMPS
            and evse.active_profile is profile
            and profile.confirmed is confirmed
            and not profile.unconfirmed
            and evse.demand is demand
            and abs(now.at - reading.at) <= CLOCK_SKEW
        )
