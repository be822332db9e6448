"""Looks after charging sessions between their messages."""

from collections.abc import Awaitable, Callable
from datetime import timedelta

from csms.authorization.decision import ACCESS_CHANGED
from csms.authorization.priority_registry import next_change
from csms.bus import Topic
from csms.common import logs
from csms.common.tasks import PeriodicTask, Tasks
from csms.db.pool import Row, transaction
from csms.events.log import EVENTS_APPENDED
from csms.fleet.commands import CommandOutcome, EndPriorityCharging, ReadTransactionStatus, RemoteStop
from csms.fleet.dispatch import send
from csms.fleet.topics import CHARGER_CHANGED, FLEET_CHANGED
from csms.services import Services
from csms.sessions import lifecycle
from csms.sessions.reauthorization import reauthorize

REVIEW_WANTED = Topic[None]("sessions.review-wanted")  # wakes the supervisor

_MAX_WAIT_FOR_EVENTS = timedelta(hours=1)
_CAR_FOLLOWS_SECONDS, _QUEUE_SECONDS = 6, 2
_LAST_HEARD = "greatest(s.received_at, (select max(at) from readings where session_id = s.id))"

_Action = Callable[[Row], Awaitable[None]]


class SessionSupervisor:
    """Checks the open charging sessions after each change, and every minute.

    It stops those whose token is refused, ends a charger's own priority charging, waits for queued events,
    and closes those that have been silent for the `timeout`.
    """

    def __init__(self, services: Services, tasks: Tasks, timeout: timedelta) -> None:
        self._services, self._pool, self._tasks, self._timeout = services, services.pool, tasks, timeout
        self._clock = services.clock
        self._in_progress: set[tuple[_Action, int]] = set()
        self.task = PeriodicTask("supervisor", self._check_all, services.clock, every_seconds=60)
        for topic in (ACCESS_CHANGED, FLEET_CHANGED, REVIEW_WANTED):
            services.bus.subscribe(topic, self.task.wake)

    async def _check_all(self) -> float | None:
        """Start whatever is due, and return the seconds until a grant of priority next begins or ends."""
        now = self._clock.now()
        for session in await reauthorize(self._pool, now):
            self._changed(session)
        await self._for_each(self._stop, "s.occupies and s.token_status is not null and not s.allowed and c.online")
        await self._for_each(self._end_local_priority, "s.occupies and s.unrestrained and c.online")
        await self._for_each(self._await_events, "s.awaits_events")
        await self._for_each(self._reopen, f"s.occupies and {_LAST_HEARD} > s.end_received_at")
        silent = f"s.occupies and (c.state = 'retired' or s.ended_at is null and {_LAST_HEARD} < $1)"
        await self._for_each(self._close, silent, now - self._timeout)
        change = await next_change(self._pool, now)
        return max(0.0, (change - self._clock.now()).total_seconds()) if change else None

    async def _for_each(self, action: _Action, condition: str, *values: object) -> None:
        """Run an action for each charging session that meets a condition, in a task: it may wait for a charger."""

        async def run(session: Row) -> None:
            try:
                await action(session)
            finally:
                self._in_progress.discard((action, session["id"]))

        query = f"""select s.id, s.charger_id, s.transaction_id, s.end_received_at, c.state from sessions s
                    join chargers c on c.id = s.charger_id where {condition}"""
        for session in await self._pool.fetch(query, *values):
            if (action, session["id"]) not in self._in_progress:
                self._in_progress.add((action, session["id"]))
                self._tasks.spawn_logged("looking after a charging session", run(session))

    async def _stop(self, session: Row) -> None:
        result = await send(self._services, session["charger_id"], RemoteStop(session["transaction_id"]))
        if result.outcome is not CommandOutcome.ACCEPTED:
            logs.warning(
                "a charging session with a refused token goes on", session=session["id"], charger=result.reason
            )

    async def _end_local_priority(self, session: Row) -> None:
        result = await send(self._services, session["charger_id"], EndPriorityCharging(session["transaction_id"]))
        if result.outcome is CommandOutcome.ACCEPTED:
            await self._clock.sleep(_CAR_FOLLOWS_SECONDS)
            await self._pool.execute("update sessions set unrestrained = false where id = $1", session["id"])
            self._changed(session)

    async def _await_events(self, session: Row) -> None:
        """Finalize once the charger has no more events queued. It may have dropped some offline, so a gap can stay."""
        result = await send(self._services, session["charger_id"], ReadTransactionStatus(session["transaction_id"]))
        if result.payload.get("queued"):  # they are usually through in a moment
            await self._clock.sleep(_QUEUE_SECONDS)
            result = await send(self._services, session["charger_id"], ReadTransactionStatus(session["transaction_id"]))
        no_more = result.outcome is CommandOutcome.REFUSED or result.payload.get("queued") is False
        if no_more or self._clock.now() > session["end_received_at"] + _MAX_WAIT_FOR_EVENTS:
            async with transaction(self._pool) as db:
                await db.execute("update sessions set awaits_events = false where id = $1", session["id"])
                await lifecycle.finalize(db, session["id"])
            self._changed(session)

    async def _close(self, session: Row) -> None:
        is_retired = session["state"] == "retired"
        async with transaction(self._pool) as db:
            await lifecycle.close_without_stop(db, session["id"], self._clock.now(), vacated=is_retired)
        logs.warning("charging session closed at its last reading, since its stop never came", session=session["id"])
        self._changed(session)

    async def _reopen(self, session: Row) -> None:
        async with transaction(self._pool) as db:
            await lifecycle.reopen(db, session["id"])

    def _changed(self, session: Row) -> None:
        self._services.bus.publish(CHARGER_CHANGED, None, key=session["charger_id"])
        self._services.bus.publish(EVENTS_APPENDED, None)
