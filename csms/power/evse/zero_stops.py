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
        self._charger, self._in_a_row, self._latest_tick = charger, 0, -math.inf
        self._paused_tick: float | None = None  # since when its car has been held at 0 A

    def offered(self, amps: float, tick: float) -> None:
        if amps:
            self._paused_tick = None
        elif self._paused_tick is None:
            self._paused_tick = tick
        elif tick > self._paused_tick + _OUTLASTED_SECONDS and self._charger.facts.online:
            self._in_a_row = 0
            self._charger.learn(ends_at_zero=False)

    def session_ended(self, tick: float) -> None:
        if self._paused_tick is not None and tick < self._paused_tick + SOON_SECONDS:
            self.count(tick)
        self._paused_tick = None

    def count(self, tick: float) -> None:
        self._in_a_row, self._latest_tick = self._in_a_row + 1, tick
        if self._in_a_row >= _STOPS_TO_LEARN:
            self._charger.learn(ends_at_zero=True)

    def is_recent(self, tick: float) -> bool:
        """Its driver may be about to try again."""
        return tick < self._latest_tick + _TRIES_AGAIN_SECONDS
