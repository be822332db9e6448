"""Recording what one charger reports of its transactions. Each call returns once its effect is durable.

A charger repeats a message until it is answered, so a repeat has no second effect and gets the first answer.
Messages may also come out of order, so a late one fills in what an earlier one left open.
"""

import contextlib
from collections.abc import AsyncIterator, Sequence
from datetime import datetime
from decimal import Decimal

from csms.authorization import charger_caches
from csms.authorization.decision import TokenInfo, TransactionStart
from csms.authorization.tokens import formats
from csms.authorization.tokens.spelling import token_key
from csms.common import logs
from csms.db.batch import Then, Values
from csms.db.pool import Connection, transaction
from csms.events.log import EVENTS_APPENDED
from csms.fleet.commands import IdToken
from csms.fleet.topics import CHARGER_CHANGED
from csms.sessions import charging_states, lifecycle, lookup
from csms.sessions.charging_states import Source, State
from csms.sessions.clocks import ABOUT_NOW_SECONDS
from csms.sessions.cost.displays import final_cost, prices_for
from csms.sessions.energy import register_gaps
from csms.sessions.energy.points import Reading
from csms.sessions.energy.readings import MEASURED
from csms.sessions.lookup import Session
from csms.sessions.messages import Stamp, Start, Stop
from csms.sessions.resources import RecorderResources
from csms.sessions.second_stop import record_second_stop
from csms.sessions.supervisor import REVIEW_WANTED

_MAX_REMEMBERED = 128


class Recorder:
    __slots__ = ("_authorizer", "_charger_id", "_desk", "_known", "_ocpp_id", "_services", "_shown")

    def __init__(self, desk: RecorderResources, charger_id: int, ocpp_id: str) -> None:
        self._desk, self._services, self._authorizer = desk, desk.services, desk.authorizer
        self._charger_id, self._ocpp_id = charger_id, ocpp_id
        # By transaction id and by EVSE number, so that a reading costs no query.
        self._known: dict[str | int, Session | None] = {}
        self._shown: IdToken | None = None

    async def note_spelling(self, shown: IdToken) -> None:
        if shown != self._shown:
            await formats.learn(self._services, self._charger_id, shown)
            self._shown = shown

    async def authorize(self, token: str, *, with_prices: bool = False) -> TokenInfo:
        decision = await self._authorizer.decide(token, self._charger_id)
        info = await charger_caches.tell(self._services.pool, self._charger_id, decision, self._now())
        if not decision.accepted:
            logs.info("token refused", charger=self._ocpp_id, status=decision.status)
        elif with_prices:
            return info._replace(prices=await prices_for(self._services, self._charger_id, decision))
        return info

    async def final_cost(self, session: Session) -> Decimal | None:
        return await final_cost(self._services.pool, session.id)

    async def start(self, start: Start) -> Session:
        """A transaction is recorded whatever its token, because the charger may run it anyway."""
        if repeated := await self._select("s.opening = $2", start.digest()):
            return repeated._replace(token=await self._verdict_again(repeated))
        overtaken = await self.find(start.transaction_id) if start.transaction_id else None
        early = overtaken if overtaken and not overtaken.has_start else None
        use = TransactionStart(start.stamp.at, start.evse_number)
        decision = await self._authorizer.decide(start.token or "", self._charger_id, use)
        async with self._change() as db:
            session_id = early.id if early else await self._create(db, start, start.digest(), running=True)
            await lifecycle.record_start(db, session_id, start)
            if start.evse_number:
                await lifecycle.assign_evse(db, session_id, self._charger_id, start.evse_number, self._now())
            verdict = None
            if (start.token is not None or decision.accepted) and not (early and early.is_owned):
                await lifecycle.attach_token(db, session_id, start.token or "", decision)
                verdict = await charger_caches.tell(db, self._charger_id, decision, self._now())
            await lifecycle.assign_tariff(db, session_id)
            if early:
                await lifecycle.finalize(db, session_id)
                await register_gaps.check_around(db, session_id)
        logs.info("charging session started", session=session_id, charger=self._ocpp_id, token_status=decision.status)
        session = await self._fetch(session_id)
        return session._replace(token=verdict or await self._verdict_again(session))

    async def find(self, transaction_id: str) -> Session | None:
        if transaction_id not in self._known:
            self._remember(transaction_id, await self._desk.sessions.ask((self._charger_id, transaction_id)))
        return self._known[transaction_id]

    async def fitting(self, evse_number: int, readings: Sequence[Reading]) -> Session | None:
        """The charging session on an EVSE, if readings that name no transaction of ours can be its own."""
        if evse_number not in self._known:
            self._remember(evse_number, await self._select("s.occupies and e.number = $2", evse_number))
        session = self._known[evse_number]
        return session if session and all(session.could_read(r.energy_wh, r.at) for r in readings) else None

    async def resume(self, transaction_id: str, evse_number: int | None, stamp: Stamp) -> Session:
        """The charging session that a message in mid-transaction is about, even if we never saw it start."""
        session = await self.find(transaction_id)
        if session and (session.evse_number or not evse_number):
            return await self.still_running(session, stamp)
        start = Start(transaction_id, evse_number, stamp, None, None)
        async with self._change() as db:
            session_id = (
                session.id if session else await self._create(db, start, f"late {start.digest()}", running=True)
            )
            if evse_number:
                await lifecycle.assign_evse(db, session_id, self._charger_id, evse_number, self._now())
            await lifecycle.assign_tariff(db, session_id)
        if session and session.token:  # the EVSE may be kept for others
            self._services.bus.publish(REVIEW_WANTED, None)
        return await self._fetch(session_id)

    async def still_running(self, session: Session, stamp: Stamp | Reading) -> Session:
        if session.given_up_at is None or stamp.at <= session.given_up_at:
            return session
        async with self._change() as db:
            await lifecycle.reopen(db, session.id)
        return await self._fetch(session.id)

    async def ended_by(self, stop: Stop) -> Session:
        """The charging session that a stop is about. A stop that fits none gets one of its own, for review."""
        if session := await lookup.for_stop(self._services.pool, self._charger_id, stop):
            return session
        start = Start(stop.transaction_id, stop.evse_number, stop.stamp, None, None)
        async with self._change() as db:
            session_id = await self._create(db, start, stop.digest(), running=False)
            if stop.evse_number:
                await lifecycle.assign_evse(db, session_id, self._charger_id, stop.evse_number, self._now())
        return await self._fetch(session_id)

    async def show_token(self, session: Session, token: str, stamp: Stamp) -> TokenInfo:
        """The first accepted token owns the charging session. Any later one is only judged."""
        if session.is_owned:
            is_owner = token_key(token) == token_key(session.presented_token or "")
            return (is_owner and await self._verdict_again(session)) or await self.authorize(token)
        use = TransactionStart(stamp.at, session.evse_number)
        decision = await self._authorizer.decide(token, self._charger_id, use, session.vehicle)
        async with self._change() as db:
            await lifecycle.attach_token(db, session.id, token, decision)
            await lifecycle.assign_tariff(db, session.id)
            await lifecycle.finalize(db, session.id)
            return await charger_caches.tell(db, self._charger_id, decision, self._now())

    async def _verdict_again(self, session: Session) -> TokenInfo | None:
        """The first answer, but a token that has been stopped since must not get back into the charger's cache."""
        if session.token is None:
            return None
        decision, is_allowed = await lookup.stored_decision(self._services.pool, session.id)
        if decision.accepted and not is_allowed:
            return session.token._replace(cached_until=self._now())
        return await charger_caches.tell(self._services.pool, self._charger_id, decision, self._now())

    async def measure(self, session: Session | None, evse_number: int, readings: Sequence[Reading]) -> None:
        if not readings:
            return
        await self._desk.readings.write(self._announce(session, evse_number, readings))
        if session and (session.has_stop or session.given_up_at):
            async with transaction(self._services.pool) as db:
                await lifecycle.finalize_if_open(db, session.id)

    def running(self, transaction_id: str) -> Session | None:
        """The charging session, if it is known without a query to be one that a reading changes nothing else of."""
        session = self._known.get(transaction_id)
        return session if session and session.evse_number and not (session.has_stop or session.given_up_at) else None

    def measure_running(self, session: Session, readings: Sequence[Reading], then: Then) -> None:
        """As `measure`, without the cost of a task."""
        self._desk.readings.submit(self._announce(session, session.evse_number or 0, readings), then)

    def _announce(self, session: Session | None, evse_number: int, readings: Sequence[Reading]) -> list[Values]:
        """The rows. It comes first, so that a charger that draws too much is acted on even if the database is slow."""
        self._services.bus.publish(MEASURED, (evse_number, readings[-1]), key=self._charger_id)
        owner = self._charger_id, session.id if session else None, evse_number
        return [owner + reading for reading in readings]

    async def stop(self, session: Session, stop: Stop, readings: Sequence[Reading], *, gaps: bool = False) -> None:
        """With `gaps` in its events, billing waits until the charger says that it has no more."""
        if session.has_stop:
            if stop.meter_wh not in (None, session.meter_stop_wh):
                await self.measure(session, session.evse_number or 0, readings)
                async with self._change() as db:
                    await record_second_stop(db, session.id, stop)
            return
        await self.measure(session, session.evse_number or 0, readings)
        async with self._change() as db:
            await lifecycle.record_stop(db, session.id, stop, self._now(), awaits_events=gaps)
            if session.given_up_at or not session.has_start:  # the next one may have begun
                await register_gaps.check_around(db, session.id)
        logs.info("charging session ended", session=session.id, charger=self._ocpp_id, reason=stop.reason)
        if gaps:
            self._services.bus.publish(REVIEW_WANTED, None)

    async def vacated(self, evse_number: int, stamp: Stamp | None) -> None:
        """The EVSE has no car, so a charging session on it has lost its stop. An older status proves nothing."""
        session = await self._select("s.occupies and e.number = $2", evse_number)
        if session and (stamp is None or stamp.at > session.started_at):
            async with self._change() as db:
                # By the charger's clock, since its later readings are compared with this.
                await lifecycle.close_without_stop(db, session.id, stamp.at if stamp else self._now(), vacated=True)

    async def note_status(
        self, evse_number: int, source: Source, state: State, stamp: Stamp | None, *, ends_one: bool = False
    ) -> None:
        """Keep a status for the idle fee, unless it is an ordinary one that neither ends another state nor is late."""
        now = self._now()
        is_live = stamp is None or (now - stamp.at).total_seconds() <= ABOUT_NOW_SECONDS
        if state is not State.OTHER or ends_one or not is_live:
            report = charging_states.make_report(stamp.at if stamp else now, source, state, by_our_clock=stamp is None)
            if await charging_states.record_for_evse(
                self._services.pool, self._charger_id, evse_number, report, is_live=is_live
            ):
                self._services.bus.publish(EVENTS_APPENDED, None)

    async def note_transaction_state(self, session: Session, state: State, stamp: Stamp) -> None:
        report = charging_states.make_report(stamp.at, "transaction", state)
        if await charging_states.record_for_session(self._services.pool, session.id, report):
            self._services.bus.publish(EVENTS_APPENDED, None)
        if known := self._known.get(session.transaction_id):
            self._known[session.transaction_id] = known._replace(state=state)

    async def set_unrestrained(self, transaction_id: str) -> None:
        async with self._change() as db:
            await db.execute(
                "update sessions set unrestrained = true where charger_id = $1 and transaction_id = $2 and occupies",
                self._charger_id,
                transaction_id,
            )
        self._services.bus.publish(REVIEW_WANTED, None)

    @contextlib.asynccontextmanager
    async def _change(self) -> AsyncIterator[Connection]:
        self._known.clear()
        async with transaction(self._services.pool) as db:
            yield db
        self._services.bus.publish(CHARGER_CHANGED, None, key=self._charger_id)
        self._services.bus.publish(EVENTS_APPENDED, None)

    async def _create(self, db: Connection, start: Start, opening: str, *, running: bool) -> int:
        return await lifecycle.create(db, self._charger_id, start, opening, self._now(), running=running)

    async def _select(self, condition: str, *values: object) -> Session | None:
        return next(iter(await lookup.select(self._services.pool, self._charger_id, condition, *values)), None)

    async def _fetch(self, session_id: int) -> Session:
        (session,) = await lookup.select(self._services.pool, self._charger_id, "s.id = $2", session_id)
        self._remember(session.transaction_id, session)
        return session

    def _remember(self, key: str | int, session: Session | None) -> None:
        if len(self._known) >= _MAX_REMEMBERED:
            self._known.clear()
        self._known[key] = session

    def _now(self) -> datetime:
        return self._services.clock.now()
