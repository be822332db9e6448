"""Recording what a site's controller offers to each emergency vehicle."""

from collections import Counter
from datetime import datetime, timedelta

from csms.db.pool import Db
from csms.power.control.engine import ControlEngine
from csms.power.evse.limit_range import max_usable_amps
from csms.power.evse.state import EvseState
from csms.power.model.time import Moment
from csms.power.priority_record.timing import OfferedCurrent
from csms.power.status.reasons import Reasons

_SAVE_EVERY = timedelta(seconds=10)  # so that little is lost with the server
_MAX_BETWEEN_STEPS = timedelta(seconds=60)  # after that, the server has stood still
_MAX_DETAILED = 200  # spans of one visit; then only a change between none, some and full current begins another


class OfferRecorder:
    def __init__(self, engine: ControlEngine, reasons: Reasons) -> None:
        self._engine, self._reasons = engine, reasons
        self._evses: dict[int, EvseState] = {}
        self._emergencies: dict[int, int] = {}  # from charging session to EVSE
        self._latest: dict[int, OfferedCurrent] = {}  # by charging session
        self._counts = Counter[int]()
        self._unsaved: dict[tuple[int, datetime], OfferedCurrent] = {}
        self._saved_at: datetime | None = None
        self.is_due = False

    def observe(self, now: Moment) -> None:
        """After each step. The outlets are searched only when the site has been read anew."""
        before = self._emergencies
        if self._engine.evses is not self._evses:
            self._evses = self._engine.evses
            self._emergencies = {e.session.id: key for key, e in self._evses.items() if e.is_emergency and e.session}
        for session_id in before.keys() - self._emergencies.keys():
            self._end(session_id, before[session_id], now.at)
        for session_id, key in self._emergencies.items():
            self._follow(session_id, self._offer(key, now))

    async def save(self, db: Db) -> dict[tuple[int, datetime], OfferedCurrent]:
        """Pass the result to `saved` once it has committed."""
        batch = dict(self._unsaved)
        await db.executemany(
            """insert into emergency_offers
                   (session_id, started_at, ended_at, least_amps, most_amps, full_amps, state, cause)
               values ($1, $2, $3, $4, $5, $6, $7, $8) on conflict (session_id, started_at) do update
               set (ended_at, least_amps, most_amps, full_amps, state, cause) = ($3, $4, $5, $6, $7, $8)""",
            [(session_id, *offer) for (session_id, _), offer in batch.items()],
        )
        return batch

    def saved(self, batch: dict[tuple[int, datetime], OfferedCurrent], now: datetime) -> None:
        self._unsaved = {key: offer for key, offer in self._unsaved.items() if batch.get(key) != offer}
        self._saved_at, self.is_due = now, bool(self._unsaved)

    def _offer(self, key: int, now: Moment) -> OfferedCurrent:
        reason = self._reasons.of(evse := self._evses[key])
        demand, session, rating = evse.demand, evse.session, max_usable_amps(evse)
        if self._engine.observing:
            return OfferedCurrent(now.at, now.at, 0, rating, rating, "offered", "the site is only observed")
        if reason is None or evse.ignores_limits(now):
            cause = reason.text if reason else "the charger is marked as switched off"
            return OfferedCurrent(now.at, now.at, 0, rating, rating, "offered", cause)
        least, most = evse.min_offer(now), evse.max_offer(now)
        is_full = demand.idle and not demand.asleep and bool(session and session.energy_wh)
        full = 0 if is_full else rating if demand.idle else min(rating, demand.enough_amps)
        if demand.idle and least and not is_full:
            return OfferedCurrent(
                now.at, now.at, least, most, full, "not-taken", f"it is offered {least:g} A, but takes nothing"
            )
        # The reason explains its share, which it may not have yet.
        if least >= full:
            cause = ""
        elif not evse.is_controllable(now) or evse.target_amps <= least:
            cause = reason.text
        elif evse.target_amps <= most:
            cause = "the charger has not yet confirmed its limit"
        else:
            cause = "other chargers have to come down first"
        return OfferedCurrent(now.at, now.at, least, most, full, "offered", cause)

    def _follow(self, session_id: int, offer: OfferedCurrent) -> None:
        latest = self._extend(session_id, offer.started_at)
        if latest and latest[2:] == offer[2:]:
            return
        if latest and latest.kind == offer.kind and self._counts[session_id] >= _MAX_DETAILED:
            least, most = min(latest.least_amps, offer.least_amps), max(latest.most_amps, offer.most_amps)
            wider = latest._replace(least_amps=least, most_amps=most, cause="its cause changed too often to record")
            if latest.kind == "full" or wider.kind == latest.kind:
                self._keep(session_id, latest if latest.kind == "full" else wider)
                return
        self._counts[session_id] += 1
        self._keep(session_id, offer)
        self.is_due = True

    def _end(self, session_id: int, key: int, now: datetime) -> None:
        self._extend(session_id, now)
        session = self._evses[key].config.session if key in self._evses else None
        if session and session.id == session_id:
            cause = "its emergency level has ended" if session.allowed else "its token is no longer accepted"
            self._keep(session_id, OfferedCurrent(now, now, 0, 0, 0, "level-ended", cause))
        del self._latest[session_id], self._counts[session_id]
        self.is_due = True

    def _extend(self, session_id: int, now: datetime) -> OfferedCurrent | None:
        """Its latest offer, if that has held until now."""
        latest = self._latest.get(session_id)
        if latest is None or not latest.ended_at <= now <= latest.ended_at + _MAX_BETWEEN_STEPS:
            return None
        self._keep(session_id, latest := latest._replace(ended_at=now))
        self.is_due |= self._saved_at is None or abs(now - self._saved_at) >= _SAVE_EVERY
        return latest

    def _keep(self, session_id: int, offer: OfferedCurrent) -> None:
        self._latest[session_id] = self._unsaved[session_id, offer.started_at] = offer
