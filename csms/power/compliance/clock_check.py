"""Tells from the timestamps of an EVSE's meter values whether they are live, and whether its clock is right.

An old timestamp has two possible causes. Readings from a queue come faster than they were taken, so their lag shrinks.
Those of a wrong clock all have the same lag.
"""

import math
from datetime import datetime

from csms.power.evse.state import EvseState
from csms.power.model.schedule import CLOCK_SKEW
from csms.power.model.time import Moment

JITTER_SECONDS = 2

_MIN_INTERVAL_SECONDS = 5  # readings that come closer together are a queue being emptied
_SKEW_SECONDS = CLOCK_SKEW.total_seconds()


class ClockCheck:
    """The lag of one EVSE's latest reading."""

    def __init__(self) -> None:
        self.arrival_time = -math.inf
        self.backlog_seconds = 0.0  # the lag, unless a wrong clock explains it
        self._lag_seconds = 0.0

    def check(self, evse: EvseState, stamped_at: datetime, now: Moment) -> bool:
        """Take in a reading's timestamp, and tell whether the reading is live. It also learns `keeps_time`."""
        lag = (now.at - stamped_at).total_seconds()
        has_same_lag = abs(lag - self._lag_seconds) < JITTER_SECONDS
        is_regular = has_same_lag and now.monotonic > self.arrival_time + _MIN_INTERVAL_SECONDS
        self._lag_seconds, self.arrival_time, self.backlog_seconds = lag, now.monotonic, 0 if has_same_lag else lag
        if not evse.charger.capabilities.keeps_time:
            if abs(lag) < _SKEW_SECONDS / 2:
                evse.charger.learn(keeps_time=True)
        elif is_regular and abs(lag) > _SKEW_SECONDS:
            evse.charger.learn(keeps_time=False)
        is_queued = lag > JITTER_SECONDS and now.monotonic - lag < evse.connect_time
        return is_regular or (abs(lag) <= _SKEW_SECONDS and not is_queued)
