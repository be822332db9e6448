"""Telling drivers how things stand: as events, and on the charger's display where it has one."""

import asyncio
from datetime import datetime, timedelta
from typing import NamedTuple

from csms.common.tasks import Tasks
from csms.db.pool import Connection
from csms.events.log import Event, Kind, append
from csms.fleet.commands import CommandOutcome, ShowMessage
from csms.fleet.dispatch import send
from csms.power.control.engine import ControlEngine
from csms.power.model.time import Moment
from csms.power.status.reasons import Reasons, Standing
from csms.power.status.wait_estimate import seconds_until_served
from csms.services import Services

_FIRST_MESSAGE_ID = 9000
_ANSWER_WITHIN = timedelta(seconds=5)
_KINDS = {
    "queued": Kind.SESSION_QUEUED,
    "preempted": Kind.SESSION_PREEMPTED,
    "charging": Kind.SESSION_RESUMED,
    "finished": Kind.SESSION_FINISHED,
}
_TEXTS = {
    "queued": "Waiting for power. Charging will start by itself.",
    "preempted": "Giving way to an emergency vehicle. Your power comes back by itself.",
    "charging": "Charging has resumed.",
    "finished": "Charging has finished.",
}


class DriverNotice(NamedTuple):
    session_id: int
    charger_id: int
    connections: int  # the charger's count
    evse_number: int
    standing: Standing
    text: str
    reason: str
    expected_at: datetime | None


class DriverNotifier:
    def __init__(
        self, services: Services, tasks: Tasks, site_id: int, steering: ControlEngine, reasons: Reasons
    ) -> None:
        self._services, self._tasks, self._site_id = services, tasks, site_id
        self._steering, self._reasons = steering, reasons
        self._told: dict[int, str] | None = None  # by charging session
        self._shown: dict[int, DriverNotice] = {}
        self._without_display: dict[int, int] = {}  # by charger: the connection on which it showed nothing

    async def due(self, now: Moment) -> list[DriverNotice]:
        """A car that gets current as it arrives needs no word."""
        if self._told is None:
            query = "select id, standing from sessions join notices on session_id = id where site_id = $1 and occupies"
            self._told = {row["id"]: row["standing"] for row in await self._services.pool.fetch(query, self._site_id)}
        site, shares = self._steering.site, self._steering.shares
        running = {o.facts.session.id: o.facts for o in self._steering.outlets.values() if o.facts.session}
        self._told = {key: standing for key, standing in self._told.items() if key in running}
        for ended in [key for key in self._shown if key not in running]:
            self._show(self._shown.pop(ended), None, None)
        changed = {
            key: (facts, reason.standing, reason.text)
            for key, facts in running.items()
            if (reason := self._reasons.of(self._steering.outlets[facts.id])) and reason.standing
            if reason.standing != self._told.get(key, "charging")
        }
        waiting = {facts.id for facts, standing, _ in changed.values() if standing == "queued"}
        waits = {}
        if shares and (waiting := waiting & shares.cars.keys()):
            waits = await asyncio.to_thread(seconds_until_served, shares, waiting, site.turn_seconds)
        notices = []
        for key, (facts, standing, reason_text) in changed.items():
            at = now.at + timedelta(seconds=waits[facts.id]) if facts.id in waits else None
            text = f"Waiting for power, until about {at.astimezone(site.zone):%H:%M}." if at else _TEXTS[standing]
            notices.append(
                DriverNotice(
                    key, facts.charger.id, facts.charger.connections, facts.number, standing, text, reason_text, at
                )
            )
        return notices

    async def record(self, db: Connection, notices: list[DriverNotice], now: datetime) -> None:
        for notice in notices:
            await db.execute(
                """insert into notices values ($1, $2, $3)
                   on conflict (session_id) do update set standing = $2, expected_at = $3""",
                notice.session_id,
                notice.standing,
                notice.expected_at,
            )
            details = {"text": notice.text, "reason": notice.reason, "expected_at": notice.expected_at}
            kind = _KINDS[notice.standing]
            await append(db, Event(kind, now, self._site_id, notice.charger_id, notice.session_id, details))

    def recorded(self, notices: list[DriverNotice], now: datetime) -> None:
        assert self._told is not None
        for notice in notices:
            self._told[notice.session_id], self._shown[notice.session_id] = notice.standing, notice
            self._show(notice, notice.text, now + timedelta(minutes=5 if notice.standing == "charging" else 24 * 60))

    def _show(self, notice: DriverNotice, text: str | None, until: datetime | None) -> None:
        async def show() -> None:
            shown = text if notice.evse_number == 1 or not text else f"Outlet {notice.evse_number}: {text}"
            command = ShowMessage(_FIRST_MESSAGE_ID + notice.evse_number, shown, until)
            answer = await send(self._services, notice.charger_id, command, _ANSWER_WITHIN)
            if answer.outcome in (CommandOutcome.REFUSED, CommandOutcome.UNANSWERED):
                self._without_display[notice.charger_id] = notice.connections

        if self._without_display.get(notice.charger_id) != notice.connections:
            self._tasks.spawn_logged("telling a driver", show())
