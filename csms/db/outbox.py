"""Messages that must reach someone outside: stored with their cause, and retried until they are answered."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from csms.common import logs
from csms.common.clock import Clock
from csms.common.errors import Unavailable
from csms.common.rate_limit import back_off_seconds
from csms.common.tasks import PeriodicTask, Tasks
from csms.db.pool import Connection, Db, Pool, transaction

_MAX_BACK_OFF_SECONDS = 300


class OutboxMessage(NamedTuple):
    lane: str  # one for each receiver, so that a slow one delays no other
    kind: str
    body: dict[str, Any]


# A courier delivers a letter or raises `Unavailable`. It returns what to store about the answer,
# and that commits together with the letter's removal.
Receipt = Callable[[Connection], Awaitable[None]]
Sender = Callable[[OutboxMessage], Awaitable[Receipt]]


async def post(db: Db, letter: OutboxMessage, now: datetime) -> None:
    await db.execute(
        "insert into outbox (lane, kind, body, posted_at, due_at) values ($1, $2, $3, $4, $4)", *letter, now
    )


class Outbox:
    def __init__(self, pool: Pool, clock: Clock, tasks: Tasks, senders: Mapping[str, Sender]) -> None:
        self._pool, self._clock, self._tasks, self._senders = pool, clock, tasks, senders
        self._lanes: dict[str, asyncio.Task[None]] = {}
        self._next_to_commit = asyncio.Lock()  # a receipt may wait long for a lock, and should hold one connection
        self.routine = PeriodicTask("outbox", self._open_lanes, clock, every_seconds=1)

    async def _open_lanes(self) -> None:
        self._lanes = {lane: task for lane, task in self._lanes.items() if not task.done()}
        for (lane,) in await self._pool.fetch("select distinct lane from outbox where due_at <= $1", self._clock.now()):
            if lane not in self._lanes:
                self._lanes[lane] = self._tasks.spawn(self._empty_lane(lane))

    async def _empty_lane(self, lane: str) -> None:
        """Stops at a failure, so a receiver that is down is tried at most once a round, however much waits."""
        try:
            while await self._deliver_next(lane):
                pass
        except Exception:
            logs.exception("outbox lane failed, and is tried again", lane=lane)

    async def _deliver_next(self, lane: str) -> bool:
        # By due time, so that a letter which is always refused does not block those behind it.
        row = await self._pool.fetchrow(
            "select id, kind, body, attempts from outbox where lane = $1 and due_at <= $2 order by due_at, id limit 1",
            lane,
            self._clock.now(),
        )
        if row is None:
            return False
        try:
            receipt = await self._senders[row["kind"]](OutboxMessage(lane, row["kind"], row["body"]))
            async with self._next_to_commit, transaction(self._pool) as db:
                if await db.fetchval("delete from outbox where id = $1 returning true", row["id"]):
                    await receipt(db)
        except Exception as error:
            await self._postpone(row["id"], row["attempts"] + 1, str(error))
            if not isinstance(error, Unavailable):
                raise
            logs.warning("message not delivered, and is tried again", kind=row["kind"], cause=error)
            return False
        return True

    async def _postpone(self, letter_id: int, attempts: int, cause: str) -> None:
        wait = timedelta(seconds=back_off_seconds(attempts, most=_MAX_BACK_OFF_SECONDS))
        await self._pool.execute(
            "update outbox set attempts = $2, due_at = $3, last_error = $4 where id = $1",
            letter_id,
            attempts,
            self._clock.now() + wait,
            cause,
        )
