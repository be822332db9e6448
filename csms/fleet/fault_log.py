"""The record of what went wrong with chargers: repairs, faulty frames, and refused connections.

It is written a moment later and in bulk, so that a charger that errs in every message costs little.
"""

import asyncio
from collections import deque
from datetime import datetime
from typing import NamedTuple

from csms.bus import Endpoint
from csms.common import logs
from csms.common.messages import Message
from csms.common.tasks import PeriodicTask
from csms.common.text import printable
from csms.db.pool import Connection, transaction
from csms.services import Services

MAX_ATTEMPTS, MAX_FAULTY_FRAMES = 1000, 100

_BATCH_SECONDS, _MAX_TEXT_LENGTH, _MAX_EXAMPLE_LENGTH = 0.05, 200, 300


class LoggedFrame(NamedTuple):
    """One OCPP frame as people may see it, without its secrets."""

    number: int  # rises, also over restarts
    at: datetime
    sender: str  # charger or server
    frame: str


class FrameQuery(NamedTuple):
    """A request for a charger's latest frames with a number above `after`."""

    charger_id: int
    after: int
    limit: int


RECENT_FRAMES = Endpoint[FrameQuery, list[LoggedFrame]]("charger.recent-frames")
"""Keyed by node: the latest frames that its gateway has in memory, oldest first."""


class RefusedAttempt(NamedTuple):
    """A connection that was refused, and why."""

    claimed_id: str
    address: str
    reason: Message
    path: str = ""
    had_password: bool = False
    password_hash: bytes | None = None


def _storable(source: Message | str, max_length: int) -> Message:
    """Return a message that may quote a stranger. If it has to be cut or escaped, only the safe text is kept."""
    text = printable(str(source))[:max_length]
    return Message.of(source if text == str(source) else text)


class FaultLog:
    """Collects faults in memory. Its `task` writes them to the database."""

    def __init__(self, services: Services) -> None:
        self._services = services
        self._repairs: dict[tuple[int, str], tuple[int, Message | str]] = {}  # the count, and the latest example
        self._attempts: dict[tuple[str, str, str], tuple[int, RefusedAttempt]] = {}  # the count, and the latest
        self._frames: deque[tuple[int, LoggedFrame]] = deque(maxlen=10 * MAX_FAULTY_FRAMES)
        self.task = PeriodicTask("fault log", self._write, services.clock, every_seconds=3600)

    def record_repair(self, charger_id: int, kind: str, example: Message | str) -> None:
        """Count a repair of this kind, and keep its example. A plain string is the charger's own text."""
        times, _ = self._repairs.get((charger_id, kind), (0, ""))
        self._repairs[charger_id, kind] = times + 1, example
        self.task.wake()

    def record_frame(self, charger_id: int, frame: LoggedFrame) -> None:
        """Keep a frame that was repaired or refused."""
        self._frames.append((charger_id, frame))
        self.task.wake()

    def record_refusal(self, attempt: RefusedAttempt) -> None:
        """Count a refused connection."""
        claimed_id, path = (printable(text)[:_MAX_TEXT_LENGTH] for text in (attempt.claimed_id, attempt.path))
        reason = _storable(attempt.reason, _MAX_TEXT_LENGTH)
        key = claimed_id, attempt.address, str(reason)
        if key in self._attempts or len(self._attempts) < MAX_ATTEMPTS:
            times, _ = self._attempts.get(key, (0, attempt))
            self._attempts[key] = times + 1, attempt._replace(claimed_id=claimed_id, reason=reason, path=path)
            self.task.wake()

    async def _write(self) -> None:
        if not (self._repairs or self._attempts or self._frames):
            return
        async with transaction(self._services.pool) as db:
            for write in (self._write_repairs, self._write_attempts, self._write_frames):
                await write(db)
        await asyncio.sleep(_BATCH_SECONDS)

    async def _write_repairs(self, db: Connection) -> None:
        repairs, self._repairs = self._repairs, {}
        now = self._services.clock.now()
        await db.executemany(
            """insert into repairs as known (charger_id, kind, times, last_at, example)
               select id, $2, $3, $4, $5 from chargers where id = $1
               on conflict (charger_id, kind) do update set times = known.times + $3, last_at = $4, example = $5""",
            [(*key, times, now, _storable(text, _MAX_EXAMPLE_LENGTH)) for key, (times, text) in repairs.items()],
        )

    async def _write_attempts(self, db: Connection) -> None:
        attempts, self._attempts = self._attempts, {}
        if not attempts:
            return
        for claimed_id, address, reason_text in attempts:
            logs.warning("connection refused", charger=claimed_id, address=address, cause=reason_text)
        await db.executemany(
            """insert into attempts as known
                   (claimed_id, address, reason, path, had_password, password_hash, times, last_at)
               values ($1, $2, $3, $4, $5, $6, $7, $8)
               on conflict (claimed_id, address, coalesce(reason->>'text', reason->>0)) do update set reason = $3,
                   path = $4, had_password = $5, password_hash = $6, times = known.times + $7, last_at = $8""",
            [(*attempt, times, self._services.clock.now()) for times, attempt in attempts.values()],
        )
        oldest_kept = "select last_at from attempts order by last_at desc offset $1 limit 1"
        await db.execute(f"delete from attempts where last_at < ({oldest_kept})", MAX_ATTEMPTS)

    async def _write_frames(self, db: Connection) -> None:
        frames = [*self._frames]
        self._frames.clear()
        query = """insert into faulty_frames (charger_id, number, at, frame)
                   select id, $2, $3, $4 from chargers where id = $1 on conflict do nothing"""
        await db.executemany(query, [(charger_id, frame.number, frame.at, frame.frame) for charger_id, frame in frames])
        await db.executemany(
            """delete from faulty_frames where charger_id = $1 and number <= (
                   select number from faulty_frames where charger_id = $1 order by number desc offset $2 limit 1)""",
            [(charger_id, MAX_FAULTY_FRAMES) for charger_id in {charger_id for charger_id, _ in frames}],
        )
