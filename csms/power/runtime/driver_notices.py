"""Tells drivers when their car waits, gives way, resumes or has finished: as events, and on the charger's display."""

import math
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import NamedTuple

from csms.common.messages import Message
from csms.common.tasks import Tasks
from csms.db.pool import Connection
from csms.events.log import Event, EventType, append
from csms.fleet.commands import CommandOutcome, ShowMessage
from csms.fleet.dispatch import send
from csms.languages.choice import language_for, language_sql
from csms.languages.displays import display_text
from csms.power.control.engine import ControlEngine
from csms.power.model.site_config import EvseConfig
from csms.power.model.time import Moment
from csms.power.ready_times.forecaster import Forecaster
from csms.power.status.reasons import ChargingStatus, Reasons
from csms.services import Services

_FIRST_MESSAGE_ID = 9000
_TIMEOUT = timedelta(seconds=5)
_REFRESH_SECONDS = 5 * 60
_HOLD_SECONDS = 30  # the longest that a queued car's notice waits for its start; a large site needs most of it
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
    """Finds, records and shows the notices of one site. It never waits for a forecast."""

    def __init__(
        self,
        services: Services,
        tasks: Tasks,
        site_id: int,
        engine: ControlEngine,
        reasons: Reasons,
        forecaster: Forecaster,
    ) -> None:
        self._services, self._tasks, self._site_id = services, tasks, site_id
        self._engine, self._reasons, self._forecaster = engine, reasons, forecaster
        self._languages: dict[int, str] = {}  # by charging session
        self._refresh_time, self._needs_starts, self._is_forecasting = -math.inf, False, False
        self._held_until: dict[int, float] = {}  # by charging session
        self._notified: dict[int, str] | None = None  # by charging session
        self._shown: dict[int, DriverNotice] = {}
        self._without_display: dict[int, int] = {}  # by charger: the connection on which it refused to show a text

    async def due(self, now: Moment) -> list[DriverNotice]:
        """Return a notice for each car whose status has changed. One that gets current as it arrives needs none."""
        if self._notified is None:
            query = "select id, standing from sessions join notices on session_id = id where site_id = $1 and occupies"
            rows = await self._services.pool.fetch(query, self._site_id)
            self._notified = {row["id"]: row["standing"] for row in rows}
        running = {e.session.id: e.config for e in self._engine.evses.values() if e.session}
        self._notified = {key: status for key, status in self._notified.items() if key in running}
        for ended in [key for key in self._shown if key not in running]:
            self._show(self._shown.pop(ended), None, None)
            self._languages.pop(ended, None)
        changed = {
            key: (config, reason.status, reason.message)
            for key, config in running.items()
            if (reason := self._reasons.of(self._engine.evses[config.id])) and reason.status
            if reason.status != self._notified.get(key, "charging")
        }
        notices = []
        for key, (config, status, why) in changed.items():
            event_type, code = _EVENTS_AND_CODES[status]
            notices.append(DriverNotice(key, config, status, event_type, Message(code), why, None))
        return self._with_starts(notices, now)

    def _with_starts(self, notices: list[DriverNotice], now: Moment) -> list[DriverNotice]:
        """Give queued cars their starts. Leave one out for a moment while its start is being worked out."""
        self._held_until = {
            each.session_id: self._held_until.get(each.session_id, now.monotonic + _HOLD_SECONDS)
            for each in notices
            if each.status == "queued" and self._forecaster.expects_start(each.session_id)
        }
        starts, ready = self._forecaster.known_starts() if self._held_until else {}, []
        for each in notices:
            if each.session_id in self._held_until and each.session_id not in starts:
                self._needs_starts = True
                is_emergency = self._engine.evses[each.evse.id].is_emergency
                if now.monotonic < self._held_until[each.session_id] and not is_emergency:
                    continue
            ready.append(self._with_start(each, starts.get(each.session_id)) if each.status == "queued" else each)
        return ready

    def seconds_until_due(self, now: Moment) -> float | None:
        """Return when the first notice that waits for its start has to go without it."""
        times = (time for key, time in self._held_until.items() if (self._notified or {}).get(key) != "queued")
        return min((max(0.0, time - now.monotonic) for time in times), default=None)

    def refresh_starts(self, now: Moment, when_known: Callable[[], None]) -> None:
        """Have the starts worked out in the background: for new notices, now and then, and when one has passed."""
        if self._is_forecasting:
            return
        waiting = self._waiting_on_displays()
        has_passed = any(each.expected_at and each.expected_at <= now.at for each in waiting)
        if self._needs_starts or has_passed or (waiting and now.monotonic >= self._refresh_time + _REFRESH_SECONDS):
            self._refresh_time, self._is_forecasting, self._needs_starts = now.monotonic, True, False
            self._tasks.spawn_logged("forecasting starts", self._forecast(when_known))

    async def _forecast(self, when_known: Callable[[], None]) -> None:
        """Wait for the starts, and correct those on the displays."""
        try:
            starts = await self._forecaster.starts()
        finally:
            self._is_forecasting = False
        moved = [each for each in self._waiting_on_displays() if starts.get(each.session_id) != each.expected_at]
        self.show_recorded(
            [self._with_start(each, starts.get(each.session_id)) for each in moved], self._services.clock.now()
        )
        if self._needs_starts or not starts.keys().isdisjoint(self._held_until):
            when_known()

    def _waiting_on_displays(self) -> list[DriverNotice]:
        return [each for each in self._shown.values() if each.status == "queued" and self._has_display(each)]

    def _with_start(self, notice: DriverNotice, at: datetime | None) -> DriverNotice:
        zone = self._engine.site.zone
        text = Message("notice-queued-until", at=at.astimezone(zone)) if at else Message("notice-queued")
        return notice._replace(text=text, expected_at=at)

    async def record(self, db: Connection, notices: list[DriverNotice], now: datetime) -> None:
        """Store the notices, and append their events."""
        upsert = f"""insert into notices (session_id, standing) values ($1, $2)
                     on conflict (session_id) do update set standing = $2
                     returning (select {language_sql("d")} from sessions s left join drivers d on d.id = s.driver_id
                                where s.id = $1)"""
        for each in notices:
            self._languages[each.session_id] = await db.fetchval(upsert, each.session_id, each.status)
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
        language = self._languages[notice.session_id]

        async def show() -> None:
            shown = text if number == 1 or not text else Message("notice-for-outlet", number=number, notice=text)
            command = ShowMessage.of(
                _FIRST_MESSAGE_ID + number, display_text(shown, await language_for(language)) if shown else None, until
            )
            result = await send(self._services, charger.id, command, _TIMEOUT)
            if result.outcome in (CommandOutcome.REFUSED, CommandOutcome.UNANSWERED):
                self._without_display[charger.id] = charger.connections

        if self._has_display(notice):
            self._tasks.spawn_logged("telling a driver", show())

    def _has_display(self, notice: DriverNotice) -> bool:
        return self._without_display.get(notice.evse.charger.id) != notice.evse.charger.connections
