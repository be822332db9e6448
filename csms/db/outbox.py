"""The outbox: messages to the outside, stored with the change that causes them and retried until they are answered."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from csms.common import logs
from csms.common.clock import Clock
from csms.common.errors import Unavailable
from csms.common.messages import Message
from csms.common.rate_limit import back_off_seconds
from csms.common.tasks import PeriodicTask, Tasks
from csms.db.pool import Connection, Db, Pool, transaction

_MAX_BACK_OFF_SECONDS = 300


class OutboxMessage(NamedTuple):
    """A message to deliver. Its `kind` chooses the sender, and its `lane` names the destination."""

    lane: str  # one for each receiver, so that a slow one delays no other
    kind: str
    body: dict[str, Any]


# A sender delivers a message or raises `Unavailable`. Its receipt stores the answer, and commits with the removal.
Receipt = Callable[[Connection], Awaitable[None]]
Sender = Callable[[OutboxMessage], Awaitable[Receipt]]


class NotNow(Unavailable):
    """One message cannot be delivered yet, or was refused. The others in its lane go on at once."""

    def __init__(self, code: str, /, *, after_seconds: float | None = None, **values: Any) -> None:
        super().__init__(code, **values)
        self.after_seconds = after_seconds  # None: as after any failure


async def post(db: Db, message: OutboxMessage, now: datetime) -> None:
    """Store a message for delivery. Call it in the transaction of its cause."""
    insert = "insert into outbox (lane, kind, body, posted_at, due_at) values ($1, $2, $3, $4, $4)"
    await db.execute(insert, message.lane, message.kind, message.body, now)


async def nothing_to_store(_: Connection) -> None:
    """The receipt of a message whose answer leaves nothing to store."""


class Outbox:
    """Delivers the stored messages: one at a time to each destination, and to all destinations at once."""

    def __init__(self, pool: Pool, clock: Clock, tasks: Tasks, senders: Mapping[str, Sender]) -> None:
        self._pool, self._clock, self._tasks, self._senders = pool, clock, tasks, senders
        self._deliveries: dict[str, asyncio.Task[None]] = {}
        self._commit_lock = asyncio.Lock()  # a receipt may wait long for a lock, and should hold one connection
        self.task = PeriodicTask("outbox", self._start_deliveries, clock, every_seconds=1)

    async def _start_deliveries(self) -> None:
        self._deliveries = {lane: task for lane, task in self._deliveries.items() if not task.done()}
        for (lane,) in await self._pool.fetch("select distinct lane from outbox where due_at <= $1", self._clock.now()):
            if lane not in self._deliveries:
                self._deliveries[lane] = self._tasks.spawn(self._deliver_all(lane))

    async def _deliver_all(self, lane: str) -> None:
        """Deliver until one fails, so that a receiver that is down is tried once a round, however much waits."""
        try:
            while await self._deliver_next(lane):
                pass
        except Exception:
            logs.exception("outbox lane failed, and is tried again", lane=lane)

    async def _deliver_next(self, lane: str) -> bool:
        # By due time, so that a message which is always refused does not block those behind it.
        due = "select id, kind, body, attempts from outbox where lane = $1 and due_at <= $2 order by due_at, id limit 1"
        row = await self._pool.fetchrow(due, lane, self._clock.now())
        if row is None:
            return False
        try:
            receipt = await self._senders[row["kind"]](OutboxMessage(lane, row["kind"], row["body"]))
            async with self._commit_lock, transaction(self._pool) as db:
                if await db.fetchval("delete from outbox where id = $1 returning true", row["id"]):
                    await receipt(db)
        except NotNow as error:
            await self._postpone(row["id"], row["attempts"] + 1, error.message, error.after_seconds)
        except Exception as error:
            await self._postpone(row["id"], row["attempts"] + 1, Message.of(error))
            if not isinstance(error, Unavailable):
                raise
            logs.warning("message not delivered, and is tried again", kind=row["kind"], cause=error)
            return False
        return True

    async def _postpone(self, message_id: int, attempts: int, reason: Message, seconds: float | None = None) -> None:
        wait = timedelta(seconds=seconds or back_off_seconds(attempts, max_seconds=_MAX_BACK_OFF_SECONDS))
        update = "update outbox set attempts = $2, due_at = $3, last_error = $4 where id = $1"
        await self._pool.execute(update, message_id, attempts, self._clock.now() + wait, reason)
