"""Slowing down a charger that sends too much, so that it holds up no other."""

import asyncio
from collections.abc import Sized

from csms.common.rate_limit import TokenBucket
from csms.gateway.transport.websocket import WebSocket

FRAMES_PER_SECOND, FRAME_BURST = 50, 100
MAX_UNANSWERED_CALLS = 16


class FlowControl:
    """Stops reading from a connection while it is over its frame rate, or too many of its calls await an answer."""

    __slots__ = ("_bucket", "_inbox", "_loop", "_paused", "_socket")

    def __init__(self, socket: WebSocket, inbox: Sized) -> None:
        self._socket, self._inbox, self._loop = socket, inbox, asyncio.get_running_loop()
        self._bucket, self._paused = TokenBucket(FRAMES_PER_SECOND, FRAME_BURST), False

    def _regulate(self) -> None:
        """Pause or resume reading, and look again later if paused. Nothing that the charger sent is dropped."""
        wait = self._bucket.seconds_until_free(self._loop.time())
        self._paused = wait > 0 or len(self._inbox) >= MAX_UNANSWERED_CALLS
        if self._socket.set_reading(reading=not self._paused) and self._paused:
            self._loop.call_later(max(wait, 1 / FRAMES_PER_SECOND), self._regulate)
