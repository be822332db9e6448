"""Pings, and noticing that a charger has gone."""

from collections.abc import Sized

from csms.gateway.transport.flow_control import MAX_UNANSWERED_CALLS, FlowControl
from csms.gateway.transport.websocket import WebSocket

HEARTBEAT_SECONDS, ROUND_SECONDS = 300, 30

_ROUNDS_FOR_PONGS = 4
_ROUNDS_FOR_HEARTBEATS = 2 * HEARTBEAT_SECONDS // ROUND_SECONDS + 2
"""Some firmware answers no ping, so only two missed heartbeats show that it is gone."""


class Keepalive(FlowControl):
    """Counts the rounds in which nothing is heard from a charger, and pings it.

    It extends `FlowControl` so that the two cost one object for a connection, and one call for a frame.
    """

    __slots__ = ("_answers_pings", "_pings", "_silent_rounds", "heard_at")

    def __init__(self, socket: WebSocket, inbox: Sized, *, pings: bool) -> None:
        super().__init__(socket, inbox)
        self._pings, self._silent_rounds, self._answers_pings = pings, 0, False
        self.heard_at = self._loop.time()

    def on_frame(self, is_pong: bool) -> None:
        """Note that the charger is alive, and count the frame against its rate limit."""
        self._silent_rounds, self._answers_pings = 0, self._answers_pings or is_pong
        self.heard_at = tick = self._loop.time()
        if (not self._bucket.spend(tick) or len(self._inbox) >= MAX_UNANSWERED_CALLS) and not self._paused:
            self._regulate()

    @property
    def heard_this_round(self) -> bool:
        """Whether any frame has come since the last round."""
        return self._silent_rounds == 0

    def next_round(self) -> bool:
        """Ping the charger if it has been silent, and say whether it may still be alive."""
        self._silent_rounds += 1
        if self._pings and self._silent_rounds > 1:
            self._socket.ping()
        return self._silent_rounds <= (_ROUNDS_FOR_PONGS if self._answers_pings else _ROUNDS_FOR_HEARTBEATS)
