"""Noticing a charger that ends its transaction when it is held at 0 A."""

import math

from csms.power.model.capabilities import ChargerState

# A stop so soon after 0 A is more likely the charger's doing than the driver's.
SOON_SECONDS = 30

_STOPS_TO_LEARN = 2  # in a row
_OUTLASTED_SECONDS = 120
_TRIES_AGAIN_SECONDS = 10 * 60


class ZeroStops:
    """Those of one EVSE."""

    def __init__(self, charger: ChargerState) -> None:
        self._charger, self._in_a_row, self._latest_time = charger, 0, -math.inf
        self._pause_time: float | None = None  # since when its car has been held at 0 A

    def offered(self, amps: float, monotonic: float) -> None:
        if amps:
            self._pause_time = None
        elif self._pause_time is None:
            self._pause_time = monotonic
        elif monotonic > self._pause_time + _OUTLASTED_SECONDS and self._charger.config.online:
            self._in_a_row = 0
            self._charger.learn(ends_at_zero=False)

    def session_ended(self, monotonic: float) -> None:
        if self._pause_time is not None and monotonic < self._pause_time + SOON_SECONDS:
            self.count(monotonic)
        self._pause_time = None

    def count(self, monotonic: float) -> None:
        self._in_a_row, self._latest_time = self._in_a_row + 1, monotonic
        if self._in_a_row >= _STOPS_TO_LEARN:
            self._charger.learn(ends_at_zero=True)

    def is_recent(self, monotonic: float) -> bool:
        """Its driver may be about to try again."""
        return monotonic < self._latest_time + _TRIES_AGAIN_SECONDS
