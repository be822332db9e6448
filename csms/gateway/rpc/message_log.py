"""The latest frames of all chargers, kept in memory. Storing each one would double the cost of a reading."""

import time
from collections import deque
from datetime import UTC, datetime

from csms.fleet.fault_log import FrameQuery, LoggedFrame
from csms.gateway.rpc.redaction import redact_frame

MAX_BYTES = 16 * 2**20

_OVERHEAD_BYTES, _MAX_SHOWN_LENGTH = 150, 20_000


LogEntry = tuple[int, int, bool, bytes]
"""The number, the charger's key, whether we sent it, and the frame. A plain tuple is quicker to make."""


class MessageLog:
    """A log of frames that drops the oldest when it exceeds `MAX_BYTES`."""

    def __init__(self) -> None:
        self._entries: deque[LogEntry] = deque()
        self._bytes = self._number = 0

    def add(self, charger_id: int, message: bytes, *, ours: bool) -> LogEntry:
        """Log a frame, and return its entry. Its number is the time in microseconds."""
        self._number = max(self._number + 1, time.time_ns() // 1000)
        if ours or len(message) > _MAX_SHOWN_LENGTH:  # what orjson returns holds on to a larger buffer
            message = bytes(memoryview(message)[:_MAX_SHOWN_LENGTH])
        self._entries.append(entry := (self._number, charger_id, ours, message))
        self._bytes += len(message) + _OVERHEAD_BYTES
        while self._bytes > MAX_BYTES:
            _, _, _, oldest = self._entries.popleft()
            self._bytes -= len(oldest) + _OVERHEAD_BYTES
        return entry

    async def recent(self, query: FrameQuery) -> list[LoggedFrame]:
        """Return one charger's latest frames, oldest first."""
        charger_id, after, limit = query
        entries = [(n, key, ours, text) for n, key, ours, text in self._entries if key == charger_id and n > after]
        return [as_logged_frame(entry) for entry in entries[-limit:]]


def as_logged_frame(entry: LogEntry) -> LoggedFrame:
    """Return an entry as people may see it, with its secrets removed."""
    number, _, ours, message = entry
    at = datetime.fromtimestamp(number / 1e6, UTC)
    return LoggedFrame(number, at, "server" if ours else "charger", redact_frame(message))
