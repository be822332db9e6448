"""How much comes from a charger: too much, or nothing at all."""

import asyncio
from collections.abc import Sized

from csms.common.rate_limit import TokenBucket
from csms.gateway.transport.websocket import WebSocket

FRAMES_PER_SECOND, FRAME_BURST = 50, 100
HEARTBEAT_SECONDS, ROUND_SECONDS = 300, 30

_MAX_UNANSWERED = 16
_ROUNDS_FOR_PONGS = 4
# Some firmware answers no ping, so only two missed heartbeats show that it is gone.
_ROUNDS_FOR_HEARTBEATS = 2 * HEARTBEAT_SECONDS // ROUND_SECONDS + 2


class Keepalive:
    __slots__ = (
        "_answers_pings",
        "_bucket",
        "_inbox",
        "_loop",
        "_paused",
        "_pings",
        "_silent_rounds",
        "_socket",
        "heard_at",
    )

    def __init__(self, socket: WebSocket, inbox: Sized, *, pings: bool) -> None:
        self._socket, self._inbox, self._pings, self._loop = socket, inbox, pings, asyncio.get_running_loop()
        self._bucket, self._paused = TokenBucket(FRAMES_PER_SECOND, FRAME_BURST), False
        self._silent_rounds, self._answers_pings = 0, False
        self.heard_at = self._loop.time()

    def on_frame(self, is_pong: bool) -> None:
        self._silent_rounds, self._answers_pings = 0, self._answers_pings or is_pong
        self.heard_at = tick = self._loop.time()
        if (not self._bucket.spend(tick) or len(self._inbox) >= _MAX_UNANSWERED) and not self._paused:
            self._regulate()

    @property
    def heard_this_round(self) -> bool:
        return self._silent_rounds == 0

    def next_round(self) -> bool:
        """Ping it if it has been silent, and say whether it may still be alive. Any frame counts as life."""
        self._silent_rounds += 1
        if self._pings and self._silent_rounds > 1:
            self._socket.ping()
        return self._silent_rounds <= (_ROUNDS_FOR_PONGS if self._answers_pings else _ROUNDS_FOR_HEARTBEATS)

    def _regulate(self) -> None:
        """Stop reading from a charger that floods, so that it slows nobody else. Nothing that it sent is dropped."""
        wait = self._bucket.seconds_until_free(self._loop.time())
        self._paused = wait > 0 or len(self._inbox) >= _MAX_UNANSWERED
        if self._socket.set_reading(reading=not self._paused) and self._paused:
            self._loop.call_later(max(wait, 1 / FRAMES_PER_SECOND), self._regulate)
