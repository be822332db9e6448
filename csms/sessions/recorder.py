"""Recording what one charger reports of its transactions. Each call returns once its effect is durable.

A charger repeats a message until it is answered, so a repeat has no second effect and gets the first answer.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import astuple
from datetime import datetime
from typing import NamedTuple

from csms import logs
from csms.access.authorizer import Authorizer, Use
from csms.access.decision import Status
from csms.events.log import EVENTS_APPENDED
from csms.fleet.signals import CHARGER_CHANGED
from csms.operations.context import Services
from csms.sessions import lifecycle
from csms.sessions.lifecycle import Start, Stop
from csms.sessions.readings import MEASURED, Reading
from csms.sessions.review import Flag
from csms.store.batch import BatchWriter
from csms.store.database import Row, transaction

_MOST_REMEMBERED = 128
_SELECT = """select s.id, s.transaction_id, e.number as evse_number, s.presented_token, s.token_status,
                    s.ended_at, s.meter_stop_wh, s.flags
             from sessions s left join evses e on e.id = s.evse_id where s.charger_id = $1"""


class Session(NamedTuple):
    id: int
    transaction_id: str
    evse_number: int | None
    presented_token: str | None
    token_status: Status | None


class Recorder:
    __slots__ = ("_authorizer", "_charger_id", "_known", "_ocpp_id", "_readings", "_services")

    def __init__(
        self, services: Services, authorizer: Authorizer, readings: BatchWriter, charger_id: int, ocpp_id: str
    ) -> None:
        self._services, self._authorizer, self._readings = services, authorizer, readings
        self._charger_id, self._ocpp_id = charger_id, ocpp_id
        self._known: dict[str, Session] = {}  # so that a reading costs no query

    async def authorize(self, token: str) -> Status:
        decision = await self._authorizer.decide(token, self._charger_id)
        if not decision.accepted:
            logs.info("token refused", charger=self._ocpp_id, status=decision.status)
        return decision.status

    async def start(self, start: Start, flags: Sequence[Flag] = (), content: Start | Stop | None = None) -> Session:
        """A transaction is recorded whatever its token, because the charger may run it anyway."""
        opening = hashlib.sha256(repr(astuple(content or start)).encode()).hexdigest()[:32]
        if first_time := await self._select("s.opening = $2", opening):
            return self._remember(first_time)
        use = Use(start.at, start.evse_number)
        decision = None if start.token is None else await self._authorizer.decide(start.token, self._charger_id, use)
        async with transaction(self._services.pool) as db:
            session_id = await lifecycle.begin(
                db, self._charger_id, start, opening, [*flags], self._services.clock.now()
            )
            if start.token is not None and decision:
                await lifecycle.attach_token(db, session_id, start.token, decision)
        logs.info(
            "charging session started",
            session=session_id,
            charger=self._ocpp_id,
            token_status=decision and decision.status,
        )
        return await self._changed(session_id)

    async def find(self, transaction_id: str) -> Session | None:
        if session := self._known.get(transaction_id):
            return session
        row = await self._select("s.transaction_id = $2", transaction_id)
        return self._remember(row) if row else None

    async def resume(self, transaction_id: str, evse_number: int | None, at: datetime) -> Session:
        """The charging session that a message in mid-transaction is about, even if we never saw it start."""
        session = await self.find(transaction_id)
        if session is None:
            return await self.start(Start(transaction_id, evse_number, at, None, None), [Flag.START_MISSING])
        if evse_number and not session.evse_number:
            async with transaction(self._services.pool) as db:
                await lifecycle.place(db, session.id, self._charger_id, evse_number)
            return await self._changed(session.id)
        return session

    async def ended_by(self, stop: Stop) -> Session:
        """The charging session that a stop is about. A stop that fits none gets one of its own, for review."""
        row = await self._select("s.transaction_id = $2", stop.transaction_id)
        if row and (_awaits_stop(row) or _repeats(stop, row)):
            return self._remember(row)
        start = Start(stop.transaction_id, stop.evse_number, stop.at, None, None)
        return await self.start(start, [Flag.START_MISSING, Flag.STOP_MISSING], content=stop)

    async def show_token(self, session: Session, token: str, at: datetime) -> Status:
        """The first accepted token owns the charging session. Any later one is only judged."""
        if session.token_status is Status.ACCEPTED:
            return Status.ACCEPTED if token == session.presented_token else await self.authorize(token)
        decision = await self._authorizer.decide(token, self._charger_id, Use(at, session.evse_number))
        async with transaction(self._services.pool) as db:
            await lifecycle.attach_token(db, session.id, token, decision)
        await self._changed(session.id)
        return decision.status

    async def measure(self, session: Session | None, evse_number: int, readings: Sequence[Reading]) -> None:
        if not readings:
            return
        # First, so that a charger that draws too much is acted on even if the database is slow.
        self._services.bus.publish(MEASURED, (evse_number, readings[-1]), key=self._charger_id)
        owner = self._charger_id, session.id if session else None, evse_number
        await self._readings.write([owner + reading for reading in readings])

    async def stop(self, session: Session, stop: Stop, readings: Sequence[Reading]) -> None:
        await self.measure(session, session.evse_number or 0, readings)
        row = await self._select("s.id = $2", session.id)
        if row and _awaits_stop(row):
            async with transaction(self._services.pool) as db:
                await lifecycle.end(db, session.id, stop.at, stop.meter_wh, stop.reason)
            logs.info("charging session ended", session=session.id, charger=self._ocpp_id, reason=stop.reason)
            self._announce()
        self._known.pop(session.transaction_id, None)

    async def _select(self, condition: str, value: object) -> Row | None:
        query = f"{_SELECT} and {condition} order by s.id desc limit 1"
        return await self._services.pool.fetchrow(query, self._charger_id, value)

    async def _changed(self, session_id: int) -> Session:
        (row,) = await self._services.pool.fetch(f"{_SELECT} and s.id = $2", self._charger_id, session_id)
        self._announce()
        return self._remember(row)

    def _announce(self) -> None:
        self._services.bus.publish(CHARGER_CHANGED, None, key=self._charger_id)
        self._services.bus.publish(EVENTS_APPENDED, None)

    def _remember(self, row: Row) -> Session:
        if len(self._known) >= _MOST_REMEMBERED:
            self._known.clear()
        status = Status(row["token_status"]) if row["token_status"] else None
        session = Session(row["id"], row["transaction_id"], row["evse_number"], row["presented_token"], status)
        self._known[session.transaction_id] = session
        return session


def _awaits_stop(session: Row) -> bool:
    return session["ended_at"] is None or Flag.STOP_MISSING in session["flags"]


def _repeats(stop: Stop, ended: Row) -> bool:
    """Some firmware stamps a repeat with a new time. But stops without a start often share a made-up id, such as -1."""
    same_meter = stop.meter_wh is None or lifecycle.exact(stop.meter_wh) == ended["meter_stop_wh"]
    return same_meter and (stop.at == ended["ended_at"] or Flag.START_MISSING not in ended["flags"])
