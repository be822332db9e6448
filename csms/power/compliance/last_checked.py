"""Most readings show a car that goes on as it was, within its limit. They need no judging."""

from typing import NamedTuple, Self

from csms.fleet.commands import Schedule
from csms.power.evse.demand import DemandEstimate
from csms.power.evse.measured_current import MeasuredCurrent
from csms.power.evse.profile_state import ProfileState
from csms.power.evse.state import EvseState
from csms.power.model.schedule import CLOCK_SKEW
from csms.power.model.time import Moment
from csms.sessions.energy.points import Reading

_NOISE_AMPS = 0.3
_JUDGE_EVERY_SECONDS = 60


class LastCheckedReading(NamedTuple):
    """A reading that was judged in full, and what it was judged against."""

    l1: float
    l2: float
    l3: float
    limit: ProfileState
    confirmed: Schedule
    appetite: DemandEstimate
    until_tick: float

    @classmethod
    def at(cls, outlet: EvseState, reading: Reading, draw: MeasuredCurrent, now: Moment) -> Self | None:
        limit, appetite = outlet.steered, outlet.appetite
        first, *later = limit.confirmed
        if outlet.facts.is_dc or draw.by_phase is None or limit.doubts or appetite.uses_amps is not None:
            return None
        if not 0.9 * first.amps <= draw.most <= first.amps or not appetite.phases or appetite.phases != draw.phases:
            return None
        seconds = min([_JUDGE_EVERY_SECONDS, *((period.start - now.at).total_seconds() for period in later)])
        currents = reading.amps_l1 or 0, reading.amps_l2 or 0, reading.amps_l3 or 0
        return cls(*currents, limit, limit.confirmed, appetite, now.tick + seconds)

    def goes_on(self, outlet: EvseState, reading: Reading, now: Moment) -> bool:
        l1, l2, l3, limit, confirmed, appetite, until_tick = self
        return (
            now.tick < until_tick
            and abs((reading.amps_l1 or 0) - l1) + abs((reading.amps_l2 or 0) - l2) + abs((reading.amps_l3 or 0) - l3)
            < _NOISE_AMPS
            and outlet.steered is limit
            and limit.confirmed is confirmed
            and not limit.doubts
            and outlet.appetite is appetite
            and abs(now.at - reading.at) <= CLOCK_SKEW
        )
