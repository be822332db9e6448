"""What a site draws with no server, both if its untested chargers keep their limits and if they do not."""

from datetime import timedelta
from typing import NamedTuple

from csms.power.control.engine import ControlEngine
from csms.power.evse.state import EvseState
from csms.power.model.circuits import CircuitPhase
from csms.power.model.recurrence import DAY, horizon_at
from csms.power.model.schedule import amps_at, constant, highest, with_clock_margins
from csms.power.model.time import Moment


class OfflineLoads(NamedTuple):
    """The most that cars draw on each line, once all limits have fallen."""

    known: dict[CircuitPhase, float]  # with the faults that are known
    unverified: dict[CircuitPhase, float]  # with every charger that has not been tested at its rating


class OfflineShare(NamedTuple):
    """The current that a new car gets with no server, and for how long."""

    amps: float
    hours_a_day: float
    longest_wait_hours: float | None


NO_SHARE = OfflineShare(0, 0, None)


def offline_share(evse: EvseState, now: Moment) -> OfflineShare:
    """Return what an EVSE's default profile gives a new car on a day with no server."""
    end, default = horizon_at(now.at), with_clock_margins(evse.default.confirmed)
    starts = [end - DAY, *(period.start for period in default if end - DAY < period.start < end)]
    spans = [
        (amps_at(default, a), (b - a) / timedelta(hours=1)) for a, b in zip(starts, [*starts[1:], end], strict=True)
    ]
    if not (amps := max(amps for amps, _ in spans)):
        return NO_SHARE
    waits = [0 if amps else hours for amps, hours in spans]
    over_midnight = waits[0] + waits[-1]
    return OfflineShare(amps, round(24 - sum(waits), 1), round(max(*waits, over_midnight), 1))


def offline_loads(engine: ControlEngine, now: Moment) -> OfflineLoads:
    """Return the cars' load once the server has been gone for a while.

    A charger that forgets its limits may do so at any time. One that has never connected holds none.
    """
    capacity = engine.capacity.at(now)
    known, unverified = capacity.headroom(), capacity.headroom()
    for evse in engine.evses.values():
        charger, capabilities = evse.config.charger, evse.charger.capabilities
        at_its_rating = highest(evse.load.on_used, constant(evse.config.max_amps))
        if not charger.powered:
            if not charger.connections and not charger.is_out_of_use:
                unverified.take(evse.lines, at_its_rating)
            continue
        fails = engine.observing or not capabilities.keeps_profiles
        is_verified = capabilities.tested or charger.control == "none"  # which counts at its rating anyway
        for headroom, is_unlimited in ((known, fails), (unverified, fails or not is_verified)):
            headroom.take_all([(evse.lines, at_its_rating)] if is_unlimited else evse.load.parts())
    lowest = (headroom.min_free(capacity.until or now.at) for headroom in (known, unverified))
    return OfflineLoads(*({line: capacity.worst_case[line] - amps for line, amps in free.items()} for free in lowest))
