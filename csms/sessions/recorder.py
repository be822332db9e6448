"""Records what one charger reports of its transactions. Each call returns once its effect is durable.

A charger repeats a message until it is answered, so a repeat has no second effect and gets the first answer.
Messages may also come out of order, so a late one fills in what an earlier one left open.
"""

import contextlib
import functools
from collections.abc import AsyncIterator, Sequence
from datetime import datetime

from csms.authorization import authorization_cache
from csms.authorization.authorizer import Authorizer
from csms.authorization.decision import TokenInfo, TransactionStart
from csms.authorization.tokens import formats
from csms.authorization.tokens.spelling import token_key
from csms.common import logs
from csms.common.tasks import Tasks
from csms.db.batch import BatchWriter, OnCommit, Values
from csms.db.pool import Connection, transaction
from csms.db.query_batcher import QueryBatcher
from csms.events.log import EVENTS_APPENDED
from csms.fleet.commands import IdToken
from csms.fleet.topics import CHARGER_CHANGED
from csms.services import Services
from csms.sessions import charging_states, lifecycle, lookup
from csms.sessions.charging_states import ChargingState, StateReport, StateSource
from csms.sessions.clocks import ABOUT_NOW_SECONDS
from csms.sessions.cost.displays import prices_for
from csms.sessions.energy import register_gaps
from csms.sessions.energy.model import Reading
from csms.sessions.energy.readings import MEASURED, STORE_READINGS
from csms.sessions.lookup import RecordedSession
from csms.sessions.second_stop import record_second_stop
from csms.sessions.supervisor import REVIEW_WANTED
from csms.sessions.transaction_events import ChargerTime, StartEvent, StopEvent

_MAX_CACHED = 128
_UNKNOWN_EVSE = 0  # for the readings of a transaction whose EVSE has not been named yet
_ON_EVSE = "s.occupies and e.number = $2"


class RecorderResources:
    """What the recorders of all chargers share, so that their readings and look-ups go to the database in batches."""

    def __init__(self, services: Services, authorizer: Authorizer, tasks: Tasks) -> None:
        self.services, self.authorizer = services, authorizer
        self.readings = BatchWriter(services.pool, STORE_READINGS)
        self.sessions = QueryBatcher(tasks, functools.partial(lookup.by_transaction_ids, services.pool))


class SessionRecorder:
    """Stores the transactions, readings and statuses of one connected charger, whatever its OCPP version."""

    __slots__ = ("_cache", "_charger_id", "_last_token", "_ocpp_id", "_pool", "_services", "_shared")

    def __init__(self, shared: RecorderResources, charger_id: int, ocpp_id: str) -> None:
        self._shared, self._services, self._pool = shared, shared.services, shared.services.pool
        self._charger_id, self._ocpp_id = charger_id, ocpp_id
        # By transaction id and by EVSE number, so that a reading costs no query.
        self._cache: dict[str | int, RecordedSession | None] = {}
        self._last_token: IdToken | None = None

    async def learn_token_format(self, token: IdToken) -> None:
        """Learn from a token how this charger writes tokens."""
        if token != self._last_token:
            await formats.learn(self._services, self._charger_id, token)
            self._last_token = token

    async def authorize(self, token: str, *, with_prices: bool = False) -> TokenInfo:
        """Return the answer to an Authorize. `with_prices` adds this driver's prices, for the charger's display."""
        decision = await self._shared.authorizer.decide(token, self._charger_id)
        info = await authorization_cache.token_info(self._pool, self._charger_id, decision, self._now())
        if not decision.accepted:
            logs.info("token refused", charger=self._ocpp_id, status=decision.status)
        elif with_prices:
            return info._replace(prices=await prices_for(self._services, self._charger_id, decision))
        return info

    async def start(self, start: StartEvent) -> RecordedSession:
        """Record a transaction's start, whatever its token, because the charger may run it anyway."""
        if repeated := await self._select("s.opening = $2", start.digest()):
            return repeated._replace(token=await self._repeat_token_info(repeated))
        found = await self.find(start.transaction_id) if start.transaction_id else None
        early = found if found and not found.has_start else None  # its later messages came before this one
        use = TransactionStart(start.stamp.at, start.evse_number)
        decision = await self._shared.authorizer.decide(start.token or "", self._charger_id, use)
        async with self._change() as db:
            session_id = early.id if early else await self._create(db, start, start.digest())
            await lifecycle.record_start(db, session_id, start)
            await self._assign_evse(db, session_id, start.evse_number)
            info = None
            if (start.token is not None or decision.accepted) and not (early and early.is_owned):
                await lifecycle.attach_token(db, session_id, start.token or "", decision)
                info = await authorization_cache.token_info(db, self._charger_id, decision, self._now())
            await lifecycle.assign_tariff(db, session_id)
            if early:
                await lifecycle.finalize(db, session_id)
                await register_gaps.check_around(db, session_id)
        logs.info("charging session started", session=session_id, charger=self._ocpp_id, token_status=decision.status)
        session = await self._fetch(session_id)
        return session._replace(token=info or await self._repeat_token_info(session))

    async def find(self, transaction_id: str) -> RecordedSession | None:
        """Return the newest charging session with this transaction id."""
        if transaction_id not in self._cache:
            self._remember(transaction_id, await self._shared.sessions.ask((self._charger_id, transaction_id)))
        return self._cache[transaction_id]

    async def session_for_readings(self, evse_number: int, readings: Sequence[Reading]) -> RecordedSession | None:
        """Return the charging session on an EVSE, if readings that name no transaction of ours can be its own."""
        if evse_number not in self._cache:
            self._remember(evse_number, await self._select(_ON_EVSE, evse_number))
        session = self._cache[evse_number]
        return session if session and all(session.fits_reading(r.energy_wh, r.at) for r in readings) else None

    async def resume(self, transaction_id: str, evse_number: int | None, stamp: ChargerTime) -> RecordedSession:
        """Return the charging session that a message in mid-transaction is about. Create it if we saw no start."""
        session = await self.find(transaction_id)
        if session and (session.evse_number or not evse_number):
            return await self.reopen_if_newer(session, stamp)
        start = StartEvent(transaction_id, evse_number, stamp, None, None)
        async with self._change() as db:
            session_id = session.id if session else await self._create(db, start, f"late {start.digest()}")
            await self._assign_evse(db, session_id, evse_number)
            await lifecycle.assign_tariff(db, session_id)
        if session and session.token:  # the EVSE may be kept for others
            self._services.bus.publish(REVIEW_WANTED, None)
        return await self._fetch(session_id)

    async def reopen_if_newer(self, session: RecordedSession, stamp: ChargerTime | Reading) -> RecordedSession:
        """Return the charging session, reopened if it was closed without its stop before this message's time."""
        if session.given_up_at is None or stamp.at <= session.given_up_at:
            return session
        async with self._change() as db:
            await lifecycle.reopen(db, session.id)
        return await self._fetch(session.id)

    async def session_for_stop(self, stop: StopEvent) -> RecordedSession:
        """Return the charging session that a stop is about. A stop that fits none gets one of its own, for review."""
        if session := await lookup.for_stop(self._pool, self._charger_id, stop):
            return session
        start = StartEvent(stop.transaction_id, stop.evse_number, stop.stamp, None, None)
        async with self._change() as db:
            session_id = await self._create(db, start, stop.digest(), running=False)
            await self._assign_evse(db, session_id, stop.evse_number)
        return await self._fetch(session_id)

    async def present_token(self, session: RecordedSession, token: str, stamp: ChargerTime) -> TokenInfo:
        """Return the answer to a token that comes after the start. The first that is accepted pays for the charge."""
        if session.is_owned:
            is_owner = token_key(token) == token_key(session.presented_token or "")
            return (is_owner and await self._repeat_token_info(session)) or await self.authorize(token)
        use = TransactionStart(stamp.at, session.evse_number)
        decision = await self._shared.authorizer.decide(token, self._charger_id, use, session.vehicle)
        async with self._change() as db:
            await lifecycle.attach_token(db, session.id, token, decision)
            await lifecycle.assign_tariff(db, session.id)
            await lifecycle.finalize(db, session.id)
            return await authorization_cache.token_info(db, self._charger_id, decision, self._now())

    async def _repeat_token_info(self, session: RecordedSession) -> TokenInfo | None:
        """Return the first answer again. A token that was stopped since must not get back into the charger's cache."""
        if session.token is None:
            return None
        decision, is_allowed = await lookup.stored_decision(self._pool, session.id)
        if decision.accepted and not is_allowed:
            return session.token._replace(cached_until=self._now())
        return await authorization_cache.token_info(self._pool, self._charger_id, decision, self._now())

    async def store_readings(
        self, session: RecordedSession | None, evse_number: int, readings: Sequence[Reading]
    ) -> None:
        """Store meter readings. If their charging session has ended, its energy may be worked out again."""
        if not readings:
            return
        await self._shared.readings.write(self._publish(session, evse_number, readings))
        if session and (session.has_stop or session.given_up_at):
            async with transaction(self._pool) as db:
                if any(reading.is_signed() for reading in readings):
                    await lifecycle.add_late_signed_values(db, session.id)
                else:
                    await lifecycle.finalize_if_open(db, session.id)

    def cached_running(self, transaction_id: str) -> RecordedSession | None:
        """Return a running charging session from the cache, if its readings need only be stored."""
        session = self._cache.get(transaction_id)
        return session if session and session.evse_number and not (session.has_stop or session.given_up_at) else None

    def submit_readings(self, session: RecordedSession, readings: Sequence[Reading], then: OnCommit) -> None:
        """Store the readings of a running charging session without the cost of a task, and then call `then`."""
        self._shared.readings.submit(self._publish(session, session.evse_number or _UNKNOWN_EVSE, readings), then)

    def _publish(self, session: RecordedSession | None, evse_number: int, readings: Sequence[Reading]) -> list[Values]:
        """Publish the latest reading, and return the rows to store.

        Publishing comes first, so that a charger that draws too much is acted on even if the database is slow.
        """
        self._services.bus.publish(MEASURED, (evse_number, readings[-1]), key=self._charger_id)
        owner = self._charger_id, session.id if session else None, evse_number
        return [owner + reading for reading in readings]

    async def stop(
        self, session: RecordedSession, stop: StopEvent, readings: Sequence[Reading], *, gaps: bool = False
    ) -> None:
        """Record a stop and its readings. With `gaps` in the events, billing waits until the charger has no more."""
        if session.has_stop and stop.meter_wh in (None, session.meter_stop_wh):
            return  # a repeat
        await self.store_readings(session, session.evse_number or _UNKNOWN_EVSE, readings)
        async with self._change() as db:
            if session.has_stop:
                await record_second_stop(db, session.id, stop)
                return
            await lifecycle.record_stop(db, session.id, stop, self._now(), awaits_events=gaps)
            if session.given_up_at or not session.has_start:  # the next one may have begun
                await register_gaps.check_around(db, session.id)
        logs.info("charging session ended", session=session.id, charger=self._ocpp_id, reason=stop.reason)
        if gaps:
            self._services.bus.publish(REVIEW_WANTED, None)

    async def evse_vacated(self, evse_number: int, stamp: ChargerTime | None) -> None:
        """Close the charging session on an EVSE that reports no car, unless that status is older than its start."""
        session = await self._select(_ON_EVSE, evse_number)
        if session and (stamp is None or stamp.at > session.started_at):
            async with self._change() as db:
                # By the charger's clock, since its later readings are compared with this.
                await lifecycle.close_without_stop(db, session.id, stamp.at if stamp else self._now(), vacated=True)

    async def note_status(
        self, evse: int, source: StateSource, state: ChargingState, stamp: ChargerTime | None, *, ends_a_state: bool
    ) -> None:
        """Keep a status for the idle fee, unless it is an ordinary one that neither ends another state nor is late."""
        now = self._now()
        is_live = stamp is None or (now - stamp.at).total_seconds() <= ABOUT_NOW_SECONDS
        if state is not ChargingState.OTHER or ends_a_state or not is_live:
            at = stamp.at if stamp else now
            report = StateReport(at=at.timestamp(), source=source, state=state, by_our_clock=stamp is None)
            if await charging_states.record(self._pool, self._charger_id, evse, report, is_live=is_live):
                self._services.bus.publish(EVENTS_APPENDED, None)

    async def note_transaction_state(self, session: RecordedSession, state: ChargingState, stamp: ChargerTime) -> None:
        """Keep a charging state that came with one of the transaction's own messages, for the idle fee."""
        report = StateReport(at=stamp.at.timestamp(), source="transaction", state=state, by_our_clock=False)
        if await charging_states.record_for_session(self._pool, session.id, report):
            self._services.bus.publish(EVENTS_APPENDED, None)
        if cached := self._cache.get(session.transaction_id):
            self._cache[session.transaction_id] = cached._replace(state=state)

    async def set_local_priority(self, transaction_id: str) -> None:
        """Record that the charger has switched on its own priority charging, which the supervisor then ends."""
        query = "update sessions set unrestrained = true where charger_id = $1 and transaction_id = $2 and occupies"
        async with self._change() as db:
            await db.execute(query, self._charger_id, transaction_id)
        self._services.bus.publish(REVIEW_WANTED, None)

    @contextlib.asynccontextmanager
    async def _change(self) -> AsyncIterator[Connection]:
        """Open a database transaction that changes charging sessions, and announce the change after its commit."""
        self._cache.clear()
        async with transaction(self._pool) as db:
            yield db
        self._services.bus.publish(CHARGER_CHANGED, None, key=self._charger_id)
        self._services.bus.publish(EVENTS_APPENDED, None)

    async def _create(self, db: Connection, start: StartEvent, opening: str, *, running: bool = True) -> int:
        return await lifecycle.create(db, self._charger_id, start, opening, self._now(), running=running)

    async def _assign_evse(self, db: Connection, session_id: int, evse_number: int | None) -> None:
        if evse_number:
            await lifecycle.assign_evse(db, session_id, self._charger_id, evse_number, self._now())

    async def _select(self, condition: str, *values: object) -> RecordedSession | None:
        return next(iter(await lookup.select(self._pool, self._charger_id, condition, *values)), None)

    async def _fetch(self, session_id: int) -> RecordedSession:
        (session,) = await lookup.select(self._pool, self._charger_id, "s.id = $2", session_id)
        self._remember(session.transaction_id, session)
        return session

    def _remember(self, key: str | int, session: RecordedSession | None) -> None:
        if len(self._cache) >= _MAX_CACHED:
            self._cache.clear()
        self._cache[key] = session

    def _now(self) -> datetime:
        return self._services.clock.now()
