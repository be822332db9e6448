"""Tells drivers when their car waits, gives way, resumes or has finished: as events, and on the charger's display."""

import asyncio
from datetime import datetime, timedelta
from typing import NamedTuple

from csms.common.messages import Message
from csms.common.tasks import Tasks
from csms.db.pool import Connection
from csms.events.log import Event, EventType, append
from csms.fleet.commands import CommandOutcome, ShowMessage
from csms.fleet.dispatch import send
from csms.power.control.engine import ControlEngine
from csms.power.model.site_config import EvseConfig
from csms.power.model.time import Moment
from csms.power.status.reasons import ChargingStatus, Reasons
from csms.power.status.wait_estimate import seconds_until_served
from csms.services import Services

_FIRST_MESSAGE_ID = 9000
_TIMEOUT = timedelta(seconds=5)
_EVENTS_AND_CODES = {
    "queued": (EventType.SESSION_QUEUED, "notice-queued"),
    "preempted": (EventType.SESSION_PREEMPTED, "notice-preempted"),
    "charging": (EventType.SESSION_RESUMED, "notice-resumed"),
    "finished": (EventType.SESSION_FINISHED, "notice-finished"),
}


class DriverNotice(NamedTuple):
    """One thing to tell a driver."""

    session_id: int
    evse: EvseConfig
    status: ChargingStatus
    event_type: EventType
    text: Message
    reason: Message
    expected_at: datetime | None


class DriverNotifier:
    """Finds, records and shows the notices of one site."""

    def __init__(self, services: Services, tasks: Tasks, site_id: int, engine: ControlEngine, reasons: Reasons) -> None:
        self._services, self._tasks, self._site_id = services, tasks, site_id
        self._engine, self._reasons = engine, reasons
        self._notified: dict[int, str] | None = None  # by charging session
        self._shown: dict[int, DriverNotice] = {}
        self._without_display: dict[int, int] = {}  # by charger: the connection on which it refused to show a text

    async def due(self, now: Moment) -> list[DriverNotice]:
        """Return a notice for each car whose status has changed. One that gets current as it arrives needs none."""
        if self._notified is None:
            query = "select id, standing from sessions join notices on session_id = id where site_id = $1 and occupies"
            rows = await self._services.pool.fetch(query, self._site_id)
            self._notified = {row["id"]: row["standing"] for row in rows}
        site, targets = self._engine.site, self._engine.targets
        running = {e.session.id: e.config for e in self._engine.evses.values() if e.session}
        self._notified = {key: status for key, status in self._notified.items() if key in running}
        for ended in [key for key in self._shown if key not in running]:
            self._show(self._shown.pop(ended), None, None)
        changed = {
            key: (config, reason.status, reason.message)
            for key, config in running.items()
            if (reason := self._reasons.of(self._engine.evses[config.id])) and reason.status
            if reason.status != self._notified.get(key, "charging")
        }
        waiting = {config.id for config, status, _ in changed.values() if status == "queued"}
        waits = {}
        if targets and (waiting := waiting & targets.problem.cars.keys()):
            waits = await asyncio.to_thread(seconds_until_served, targets, waiting, site.turn_seconds)
        notices = []
        for key, (config, status, why) in changed.items():
            event_type, code = _EVENTS_AND_CODES[status]
            at = now.at + timedelta(seconds=waits[config.id]) if config.id in waits else None
            text = Message("notice-queued-until", at=at.astimezone(site.zone)) if at else Message(code)
            notices.append(DriverNotice(key, config, status, event_type, text, why, at))
        return notices

    async def record(self, db: Connection, notices: list[DriverNotice], now: datetime) -> None:
        """Store the notices, and append their events."""
        upsert = """insert into notices (session_id, standing, expected_at) values ($1, $2, $3)
                    on conflict (session_id) do update set standing = $2, expected_at = $3"""
        for each in notices:
            await db.execute(upsert, each.session_id, each.status, each.expected_at)
            details = {"text": each.text, "reason": each.reason, "expected_at": each.expected_at}
            await append(db, Event(each.event_type, now, self._site_id, each.evse.charger.id, each.session_id, details))

    def show_recorded(self, notices: list[DriverNotice], now: datetime) -> None:
        """Send the notices to the displays, once `record` has committed."""
        assert self._notified is not None
        for notice in notices:
            self._notified[notice.session_id], self._shown[notice.session_id] = notice.status, notice
            self._show(notice, notice.text, now + timedelta(minutes=5 if notice.status == "charging" else 24 * 60))

    def _show(self, notice: DriverNotice, text: Message | None, until: datetime | None) -> None:
        """Put a text on the display, or clear it with None."""
        charger, number = notice.evse.charger, notice.evse.number

        async def show() -> None:
            shown = text if number == 1 or not text else Message("notice-for-outlet", number=number, notice=text)
            command = ShowMessage(_FIRST_MESSAGE_ID + number, str(shown) if shown else None, until)
            result = await send(self._services, charger.id, command, _TIMEOUT)
            if result.outcome in (CommandOutcome.REFUSED, CommandOutcome.UNANSWERED):
                self._without_display[charger.id] = charger.connections

        if self._without_display.get(charger.id) != charger.connections:
            self._tasks.spawn_logged("telling a driver", show())
