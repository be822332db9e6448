"""What an EVSE is likely to be drawing now, by its latest reading and the limits that it has had since."""

import math
from typing import NamedTuple

from csms.power.evse.measured_current import MeasuredCurrent
from csms.power.evse.state import EvseState
from csms.power.model.circuits import PHASES
from csms.power.model.schedule import amps_at
from csms.power.model.site_config import EvseConfig
from csms.power.model.time import Moment

_FRESH_SECONDS = 150


class ChargerUsage(NamedTuple):
    """What an EVSE or a whole charger draws and is offered."""

    amps: float | None = 0  # added up over the phases; None if it has a car and has not told yet
    limit_amps: float = 0
    read_time: float = math.inf  # infinite where its amps are known without a reading


class AmpRange(NamedTuple):
    """The bounds of a current that is not known exactly."""

    min_amps: float
    max_amps: float


class DrawTracker:
    """Keeps one EVSE's latest measured current."""

    def __init__(self, evse: EvseState, *, must_obey: bool) -> None:
        self.evse, self._must_obey = evse, must_obey
        self.current: MeasuredCurrent | None = None
        self.start_time = self.read_time = -math.inf  # they differ for a mean that is taken from the energy register
        self._offer_when_read = 0.0

    def record(self, current: MeasuredCurrent, start_time: float, now: Moment) -> None:
        """Keep a current that was measured from `start_time` until now."""
        self.current, self.start_time, self.read_time = current, start_time, now.monotonic
        self._offer_when_read = self.evse.demand.steady_offer(now.monotonic)

    def latest(self, now: Moment) -> MeasuredCurrent | None:
        """Return the latest measured current, if it is recent."""
        return self.current if now.monotonic < self.read_time + _FRESH_SECONDS else None

    def is_silent(self, now: Moment) -> bool:
        """Tell whether its car has been offered current for a good while, and no reading says what it takes."""
        evse = self.evse
        since = max(self.read_time, evse.switch_time, evse.arrival_time, evse.connect_time)
        return bool(evse.session and evse.max_offer(now)) and now.monotonic > since + _FRESH_SECONDS

    def usage(self, now: Moment) -> ChargerUsage:
        """Return what it draws in all. A reading from before its limit last changed does not count."""
        evse, current = self.evse, self.latest(now)
        limit = evse.max_offer(now) if evse.session else 0
        if not limit and not (evse.session and evse.ignores_limits(now)):
            return ChargerUsage()
        if current is None or self.start_time < evse.offer_change_time:
            return ChargerUsage(None, limit, self.read_time)
        assumed = current.min_amps * len(evse.demand.phases or evse.config.phases)
        return ChargerUsage(assumed if current.total is None else current.total, limit, self.read_time)

    def by_phase(self, now: Moment) -> dict[int, AmpRange]:
        """Return what it is likely to be drawing on each phase of the supply."""
        evse, config, current = self.evse, self.evse.config, self.latest(now)
        if evse.session is None and config.charger.online and not evse.overdraw_amps:
            return dict.fromkeys(PHASES, AmpRange(0, 0))
        obeys = self._must_obey and not evse.ignores_limits(now)
        bound = amps_at(evse.load.on_used, now.at) if obeys else max(config.max_amps, evse.overdraw_amps)
        if current is None:
            return dict.fromkeys(PHASES, AmpRange(0, bound))
        ranges = on_supply_phases(current, config)
        if not obeys:
            return {phase: AmpRange(*pair) for phase, pair in ranges.items()}
        # Its limit may have changed since the reading.
        offer, was_raised = evse.demand.steady_offer(now.monotonic), bound > self._offer_when_read
        return {p: AmpRange(min(lo, offer), bound if was_raised else min(hi, bound)) for p, (lo, hi) in ranges.items()}


def on_supply_phases(current: MeasuredCurrent, config: EvseConfig) -> dict[int, tuple[float, float]]:
    """Return the least and the most that a measured current puts on each phase of the supply that its EVSE is on."""
    own = current.by_phase or ()
    ranges = dict.fromkeys(PHASES, (min(own) if len(own) == 3 else 0.0, current.max_amps))
    if own and config.phases_known:
        for phase, amps in zip(config.phases, own, strict=True):
            ranges[phase] = amps, amps
    return ranges
