"""Notices a charger that ends its transaction when it is held at 0 A."""

import math

from csms.power.model.capabilities import ChargerState

SOON_SECONDS = 30  # a stop so soon after 0 A is more likely the charger's doing than the driver's

_STOPS_TO_LEARN = 2  # in a row
_SURVIVED_SECONDS = 120  # a transaction that lasts so long at 0 A clears the charger
_DRIVER_RETRY_SECONDS = 10 * 60


class ZeroStops:
    """Counts one EVSE's transactions that ended just after 0 A, and learns `ends_at_zero` from them."""

    def __init__(self, charger: ChargerState) -> None:
        self._charger, self._in_a_row, self._latest_time = charger, 0, -math.inf
        self._pause_time: float | None = None  # since when its car has been held at 0 A

    def on_offer(self, amps: float, monotonic: float) -> None:
        """Note what its car is offered now."""
        if amps:
            self._pause_time = None
        elif self._pause_time is None:
            self._pause_time = monotonic
        elif monotonic > self._pause_time + _SURVIVED_SECONDS and self._charger.config.online:
            self._in_a_row = 0
            self._charger.learn(ends_at_zero=False)

    def on_session_end(self, monotonic: float) -> None:
        """Count a stop, if its car had only just been paused."""
        if self._pause_time is not None and monotonic < self._pause_time + SOON_SECONDS:
            self.count(monotonic)
        self._pause_time = None

    def count(self, monotonic: float) -> None:
        """Count one stop at 0 A."""
        self._in_a_row, self._latest_time = self._in_a_row + 1, monotonic
        if self._in_a_row >= _STOPS_TO_LEARN:
            self._charger.learn(ends_at_zero=True)

    def is_recent(self, monotonic: float) -> bool:
        """Tell whether the latest stop was so recent that its driver may be about to try again."""
        return monotonic < self._latest_time + _DRIVER_RETRY_SECONDS
