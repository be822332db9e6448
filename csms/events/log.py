"""Appending to the event log, and following it."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum
from typing import Any

from csms.bus import Topic
from csms.common.tasks import PeriodicTask
from csms.db.pool import Connection, Db, transaction
from csms.services import Services

# These only wake followers early. Followers also poll.
EVENTS_APPENDED = Topic[None]("events.appended")
EVENTS_NUMBERED = Topic[None]("events.numbered")

_MAX_BATCH = 200
_BATCH_SECONDS = 0.1  # events come in bursts, and a pass costs as much for one as for dozens
_CURSOR_SQL = "coalesce((select position from event_cursors where follower = $1), 0)"
_PENDING_SQL = f"""select exists (select from events where position is null),
                          (select max(position) from events) > {_CURSOR_SQL}"""
_STORED = "at", "site_id", "charger_id", "session_id", "details", "position"


class EventType(StrEnum):
    """The type of an event. The part before the dot is its family."""

    SESSION_STARTED = "session.started"
    SESSION_ENDED = "session.ended"
    SESSION_QUEUED = "session.queued"
    SESSION_PREEMPTED = "session.preempted"
    SESSION_RESUMED = "session.resumed"
    SESSION_FINISHED = "session.finished"
    PRIORITY_GRANTED = "priority.granted"
    PRIORITY_REVOKED = "priority.revoked"
    PRIORITY_CLAIMED = "priority.claimed"
    PRIORITY_REFUSED = "priority.refused"
    PRIORITY_IGNORED = "priority.ignored"
    ALERT_OPENED = "alert.opened"
    ALERT_CLEARED = "alert.cleared"
    CHARGER_NOTICE = "charger.notice"
    CAP_STARTED = "cap.started"
    CAP_ENDED = "cap.ended"
    PRICES_LOADED = "prices.loaded"
    MONTH_CLOSED = "month.closed"
    INVOICE_ISSUED = "invoice.issued"
    INVOICE_RESENT = "invoice.resent"
    INVOICE_ACCEPTED = "invoice.accepted"
    INVOICE_DISPUTED = "invoice.disputed"
    DRIVER_INVOICE_ISSUED = "driver-invoice.issued"
    DRIVER_INVOICE_PAID = "driver-invoice.paid"
    PAYMENT_MADE = "payment.made"
    PAYMENT_RECEIVED = "payment.received"
    PAYMENT_DISPUTED = "payment.disputed"


@dataclass(frozen=True, slots=True)
class Event:
    """Something that happened."""

    kind: EventType
    at: datetime
    site_id: int | None = None
    charger_id: int | None = None
    session_id: int | None = None
    details: dict[str, Any] = field(default_factory=dict)
    position: int | None = None  # once it is in the log


async def append(db: Db, event: Event) -> None:
    """Store an event. Call it in the transaction of its cause."""
    insert = "insert into events (kind, at, site_id, charger_id, session_id, details) values ($1, $2, $3, $4, $5, $6)"
    await db.execute(insert, event.kind, event.at, event.site_id, event.charger_id, event.session_id, event.details)


async def latest_position(db: Db) -> int:
    """Return the position of the latest event in the log, or 0."""
    latest: int = await db.fetchval("select coalesce(max(position), 0) from events")
    return latest


Handler = Callable[[Connection, Event], Awaitable[None]]


class EventFollower:
    """Handles each event of some kinds exactly once: its effects commit with the stored cursor."""

    def __init__(
        self, services: Services, name: str, handlers: Mapping[EventType, Handler], after_commit: Callable[[], None]
    ) -> None:
        """`after_commit` is called when handled events have committed."""
        self._pool, self._name, self._handlers, self._after_commit = services.pool, name, handlers, after_commit
        self._bus = services.bus
        self.task = PeriodicTask(name, self._catch_up, services.clock, every_seconds=1)
        services.bus.subscribe(EVENTS_APPENDED, self.task.wake)

    async def _catch_up(self) -> float | None:
        has_new, is_behind = await self._pool.fetchrow(_PENDING_SQL, self._name) or (True, True)
        if not (has_new or is_behind):
            return None
        if has_new:
            await self._number_new_events()
        if await self._handle_batch() == _MAX_BATCH:
            return 0
        await asyncio.sleep(_BATCH_SECONDS)
        return None

    async def _handle_batch(self) -> int:
        async with transaction(self._pool) as db:
            # Not a row lock, which would write to the disk every second on an idle server.
            await db.execute("select pg_advisory_xact_lock(hashtext('fairamp follower ' || $1))", self._name)
            query = f"select * from events where position > {_CURSOR_SQL} order by position limit $2"
            rows = await db.fetch(query, self._name, _MAX_BATCH)
            if not rows:
                return 0
            handled = [row for row in rows if row["kind"] in self._handlers]
            for row in handled:
                kind = EventType(row["kind"])
                await self._handlers[kind](db, Event(kind, **{name: row[name] for name in _STORED}))
            advance = """insert into event_cursors (follower, position) values ($1, $2)
                         on conflict (follower) do update set position = $2"""
            await db.execute(advance, self._name, rows[-1]["position"])
        if handled:
            self._after_commit()
        return len(rows)

    async def _number_new_events(self) -> None:
        """Number events in the order that they became visible. One node does it at a time, so no number is late."""
        async with transaction(self._pool) as db:
            await db.execute("select pg_advisory_xact_lock(hashtext('fairamp events'))")
            status = await db.execute("""
                update events set position = (select coalesce(max(position), 0) from events) + new.rank
                from (select id, row_number() over (order by id) as rank from events where position is null) new
                where events.id = new.id""")
        if status != "UPDATE 0":
            self._bus.publish(EVENTS_NUMBERED, None)
