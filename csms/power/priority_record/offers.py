"""Recording what a site's controller offers to each emergency vehicle."""

from collections import Counter
from datetime import datetime, timedelta

from csms.common.messages import Message
from csms.db.pool import Db
from csms.power.control.engine import ControlEngine
from csms.power.evse.limit_range import max_usable_amps
from csms.power.evse.state import EvseState
from csms.power.model.time import Moment
from csms.power.priority_record.timing import OfferedCurrent
from csms.power.status.reasons import Reasons

_NO_REASON = Message.of("")
_SAVE_EVERY = timedelta(seconds=10)  # so that little is lost with the server
_MAX_BETWEEN_STEPS = timedelta(seconds=60)  # after that, the server has stood still
_MAX_DETAILED = 200  # spans of one visit; then only a change between none, some and full current begins another


class OfferRecorder:
    """Keeps a span for each time in which an offer stays the same. `is_due` says when to `save` them."""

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
        """Note the present offers, after a step. The EVSEs are searched only when the site has been read anew."""
        before = self._emergencies
        if self._engine.evses is not self._evses:
            self._evses = self._engine.evses
            self._emergencies = {e.session.id: key for key, e in self._evses.items() if e.is_emergency and e.session}
        for session_id in before.keys() - self._emergencies.keys():
            self._end(session_id, before[session_id], now.at)
        for session_id, key in self._emergencies.items():
            self._add(session_id, self._offer(self._evses[key], now))

    async def save(self, db: Db) -> dict[tuple[int, datetime], OfferedCurrent]:
        """Store the spans that have changed. Pass the result to `mark_saved` once it has committed."""
        batch = dict(self._unsaved)
        upsert = """insert into emergency_offers
                        (session_id, started_at, ended_at, least_amps, most_amps, full_amps, state, cause)
                    values ($1, $2, $3, $4, $5, $6, $7, $8) on conflict (session_id, started_at) do update
                    set (ended_at, least_amps, most_amps, full_amps, state, cause) = ($3, $4, $5, $6, $7, $8)"""
        await db.executemany(upsert, [(session_id, *offer) for (session_id, _), offer in batch.items()])
        return batch

    def mark_saved(self, batch: dict[tuple[int, datetime], OfferedCurrent], now: datetime) -> None:
        """Forget the saved spans, unless they have changed since."""
        self._unsaved = {key: offer for key, offer in self._unsaved.items() if batch.get(key) != offer}
        self._saved_at, self.is_due = now, bool(self._unsaved)

    def _offer(self, evse: EvseState, now: Moment) -> OfferedCurrent:
        reason, demand, rating = self._reasons.of(evse), evse.demand, max_usable_amps(evse)
        if self._engine.observing:
            return OfferedCurrent(now.at, now.at, 0, rating, rating, "offered", Message("delay-site-observed"))
        if reason is None or evse.ignores_limits(now):
            why = reason.message if reason else Message("delay-switched-off")
            return OfferedCurrent(now.at, now.at, 0, rating, rating, "offered", why)
        low, high = evse.min_offer(now), evse.max_offer(now)
        is_full = demand.idle and not demand.asleep and bool(evse.session and evse.session.energy_wh)
        full = 0 if is_full else rating if demand.idle else min(rating, demand.enough_amps)
        if demand.idle and low and not is_full:
            return OfferedCurrent(now.at, now.at, low, high, full, "not-taken", Message("delay-not-taken", amps=low))
        if low >= full:
            why = _NO_REASON
        elif not evse.is_controllable(now) or evse.target_amps <= low:
            why = reason.message
        else:  # the reason explains its target, which it does not have yet
            why = Message("delay-unconfirmed" if evse.target_amps <= high else "delay-others-first")
        return OfferedCurrent(now.at, now.at, low, high, full, "offered", why)

    def _add(self, session_id: int, offer: OfferedCurrent) -> None:
        """Begin a new span, unless the offer is the same as before."""
        latest = self._extend(session_id, offer.started_at)
        if latest and latest == offer._replace(started_at=latest.started_at):
            return
        if latest and latest.kind == offer.kind and self._counts[session_id] >= _MAX_DETAILED:
            low, high = min(latest.min_amps, offer.min_amps), max(latest.max_amps, offer.max_amps)
            wider = latest._replace(min_amps=low, max_amps=high, reason=Message("delay-changed-often"))
            if latest.kind == "full" or wider.kind == latest.kind:
                self._keep(session_id, latest if latest.kind == "full" else wider)
                return
        self._counts[session_id] += 1
        self._keep(session_id, offer)
        self.is_due = True

    def _end(self, session_id: int, key: int, now: datetime) -> None:
        """Close the spans of a vehicle that has left, or has lost its level."""
        self._extend(session_id, now)
        session = self._evses[key].config.session if key in self._evses else None
        if session and session.id == session_id:
            reason = Message("delay-level-ended" if session.allowed else "delay-token-refused")
            self._keep(session_id, OfferedCurrent(now, now, 0, 0, 0, "level-ended", reason))
        del self._latest[session_id], self._counts[session_id]
        self.is_due = True

    def _extend(self, session_id: int, now: datetime) -> OfferedCurrent | None:
        """Extend a vehicle's latest span until now and return it, unless there has been a gap."""
        latest = self._latest.get(session_id)
        if latest is None or not latest.ended_at <= now <= latest.ended_at + _MAX_BETWEEN_STEPS:
            return None
        self._keep(session_id, latest := latest._replace(ended_at=now))
        self.is_due |= self._saved_at is None or abs(now - self._saved_at) >= _SAVE_EVERY
        return latest

    def _keep(self, session_id: int, offer: OfferedCurrent) -> None:
        self._latest[session_id] = self._unsaved[session_id, offer.started_at] = offer
