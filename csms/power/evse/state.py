"""One EVSE, as the controller sees it: the limits that it holds, and the load that it may therefore be."""

import math
from collections.abc import Iterator, Mapping
from datetime import timedelta
from typing import NamedTuple

from csms.fleet.commands import Schedule
from csms.power.evse.demand import DemandEstimate
from csms.power.evse.profile_state import ProfileState
from csms.power.evse.zero_stops import ZeroStops
from csms.power.model.capabilities import ChargerState
from csms.power.model.circuits import CircuitPhase, CircuitTree
from csms.power.model.headroom import Headroom
from csms.power.model.recurrence import horizon_at, horizon_moves_at, recurs
from csms.power.model.schedule import NOTHING, amps_at, constant, highest, peak
from csms.power.model.site_config import ORDINARY_LEVEL, EvseConfig, Purpose, StoredLimit
from csms.power.model.time import Moment

# With no charging session to end, nothing else would clear what the meter once showed.
_IDLE_OVERDRAW_SECONDS = 15 * 60
_LOAD_LASTS = timedelta(seconds=14)  # so that every routine step sees what time alone has changed


class EvseLoad(NamedTuple):
    """The most that an EVSE may draw, on the lines that its car uses and on its others."""

    used_lines: tuple[CircuitPhase, ...]
    on_used: Schedule
    other_lines: tuple[CircuitPhase, ...]
    on_others: Schedule

    def parts(self) -> tuple[tuple[tuple[CircuitPhase, ...], Schedule], ...]:
        used = self.used_lines, self.on_used
        return (used, (self.other_lines, self.on_others)) if self.other_lines else (used,)

    def take_from(self, headroom: Headroom) -> None:
        headroom.take(self.used_lines, self.on_used)
        headroom.take(self.other_lines, self.on_others)

    def give_back(self, headroom: Headroom) -> None:
        headroom.give(self.used_lines, self.on_used)
        headroom.give(self.other_lines, self.on_others)


class EvseState:
    def __init__(
        self, facts: EvseConfig, charger: ChargerState, stored: Mapping[Purpose, StoredLimit], now: Moment
    ) -> None:
        """A decrease may have gone out without being stored, so a stored limit is only an upper bound."""
        self.facts, self.charger = facts, charger
        self.lines: tuple[CircuitPhase, ...] = ()
        self.load = EvseLoad((), NOTHING, (), NOTHING)  # as of the latest `refresh`
        self.circuit_amps = math.inf  # the lowest limit on its lines
        self.connected_tick = -math.inf  # when its charger last came back
        self._wiring = CircuitTree([])
        self.test_limit: Schedule | None = None  # while it is tested, it has this limit and counts at its rating
        self.zero_stops = ZeroStops(charger)
        self.allowed_amp_seconds, self._allowed_amps, self._refreshed = 0.0, 0.0, now
        self._refreshed_for: tuple[object, ...] | None = None
        self._fresh_until = now.at
        self._to_store: list[StoredLimit] | None = None
        self._session_id = facts.session.id if facts.session else facts.empty_session_id  # the latest that we know of
        self.default = ProfileState(was_confirmed="default" in stored and stored["default"].state == "confirmed")
        # What it holds if it forgets nothing.
        self.last_default = stored["default"].bound if self.default.was_confirmed else None
        self.transaction: ProfileState | None = None
        self._begin(now)
        self._doubt_all()
        valid = {p: s for p, s in stored.items() if s.boots == facts.charger.boots and charger.habits.keeps_profiles}
        if "default" in valid:
            self.default.doubts[0], self.default.horizon = valid["default"].bound, valid["default"].horizon
        if facts.session and (running := valid.get("transaction")) and running.session_id == facts.session.id:
            self.transaction = ProfileState(doubts={0: running.bound}, horizon=running.horizon)
            self.share, self.appetite.phases = amps_at(running.bound, now.at), running.phases
        if session := facts.session:  # a wait or a turn goes on over a restart
            since = (session.resumed_at or session.started_at) if self.share else (session.paused_at or now.at)
            self.switched_tick -= max(0.0, (now.at - since).total_seconds())
        self._extend(now)

    def _begin(self, now: Moment) -> None:
        self.appetite = DemandEstimate(now.tick)
        self.arrived_tick = self.changed_tick = now.tick  # the latter is when its car's limit last changed
        self.share = self.safe_share = 0.0
        self.raised_tick, self.switched_tick = -math.inf, now.tick
        self.overdraw_amps, self.overdraw_tick = 0, -math.inf

    def _doubt_all(self) -> None:
        """Until an EVSE confirms a limit, it counts at its rating."""
        rating = constant(self.facts.max_amps)
        self.default = ProfileState.at_most(rating, was_confirmed=self.default.was_confirmed)
        self.transaction = ProfileState.at_most(rating) if self._takes_transaction_profile() else None

    def _takes_transaction_profile(self) -> bool:
        return self.facts.session is not None and self.charger.habits.steer_by == "transaction"

    def update(self, facts: EvseConfig, wiring: CircuitTree, now: Moment) -> None:
        before, self.facts, self._wiring, habits = self.facts, facts, wiring, self.charger.habits
        self.lines = wiring.lines(facts.circuit_id, facts.phases if facts.phases_known else (1, 2, 3))
        self.circuit_amps = min((wiring.limits[line] for line in self.lines), default=math.inf)
        if (facts.session and facts.session.id) != (before.session and before.session.id):
            self.zero_stops.session_ended(now.tick)
            self._begin(now)
            # A new car starts under the default.
            default = self.default.ceiling(now)
            inherited = ProfileState(doubts={0: default} if peak(default) else {}, horizon=self.default.horizon)
            if not facts.session and facts.number not in habits.verified and habits.shows_schedule:
                self.default.delivered = False  # it could not be verified while a car was there
            self.transaction = inherited if self._takes_transaction_profile() else None
        elif facts.session and before.session and facts.session.need_stated_at != before.session.need_stated_at:
            self.steered.delivered = False  # a car that states its needs expects a schedule in return
        self._note_session(now)
        reconnected = facts.charger.connections != before.charger.connections
        if reconnected:
            self.connected_tick = now.tick
        if facts.charger.boots != before.charger.boots or (reconnected and not habits.keeps_profiles):
            self._doubt_all()
        elif reconnected:
            for _, limit in self.limits():
                limit.reconnected()
        if facts.charger.told != before.charger.told:  # the same amps may now be sent in another form
            for _, limit in self.limits():
                limit.delivered = False
        if facts.max_amps > before.max_amps:
            for _, limit in self.limits():
                if limit.doubts.get(0) == constant(before.max_amps):
                    limit.doubts[0] = constant(facts.max_amps)

    def _note_session(self, now: Moment) -> None:
        """One that ends at once may never be seen running."""
        facts = self.facts
        if facts.empty_session_id not in (None, self._session_id) and not amps_at(self.default.bound(now), now.at):
            self.zero_stops.count(now.tick)
        self._session_id = facts.session.id if facts.session else facts.empty_session_id

    def _extend(self, now: Moment) -> None:
        horizon = horizon_at(now.at)
        for _, limit in self.limits():
            limit.extend(horizon)

    def limits(self) -> tuple[tuple[Purpose, ProfileState], ...]:
        if self.transaction:
            return ("default", self.default), ("transaction", self.transaction)
        return (("default", self.default),)

    @property
    def steered(self) -> ProfileState:
        """The limit that its car follows."""
        return self.transaction or self.default

    @property
    def fits_its_circuits(self) -> bool:
        """At its rating."""
        return self.circuit_amps >= self.facts.max_amps

    @property
    def level(self) -> int:
        return (self.facts.session and self.facts.session.level) or ORDINARY_LEVEL

    @property
    def is_emergency(self) -> bool:
        return self.level < ORDINARY_LEVEL

    def offer(self, now: Moment) -> tuple[float, float]:
        """The least and the most that its car is offered now."""
        limit = self.steered
        most = limit.bound(now) if limit.was_confirmed else highest(limit.bound(now), self.default.bound(now))
        return min(amps_at(limit.floor(now), now.at), limit.risen_amps(now)), amps_at(most, now.at)

    def is_unbridled(self, now: Moment) -> bool:
        """Its limits say nothing about what it draws."""
        facts, habits = self.facts, self.charger.habits
        lapsed = self.overdraw_amps and not facts.session and now.tick > self.overdraw_tick + _IDLE_OVERDRAW_SECONDS
        return (
            facts.charger.control == "none"
            or self.test_limit is not None
            or not habits.obeys
            or bool(self.overdraw_amps and not lapsed)
            or facts.number in habits.disobedient
            or bool(facts.session and facts.session.unrestrained)
            or not (facts.charger.online or habits.keeps_profiles)
        )

    def steerable(self, now: Moment) -> bool:
        responds = self.default.responds(now) and (self.transaction is None or self.transaction.responds(now))
        return self.facts.charger.online and responds and not self.is_unbridled(now)

    def allowed_until(self, now: Moment) -> float:
        """The amp-seconds that its limits have allowed its cars so far."""
        return self.allowed_amp_seconds + self._allowed_amps * (now.tick - self._refreshed.tick)

    def refresh(self, now: Moment) -> None:
        """The default counts even during a charging session: the next car could start under it before we can act."""
        if (basis := self._basis(now)) is None or basis != self._refreshed_for or not self._is_fresh(now):
            self._work_out_load(now)
            self._refreshed_for, self._to_store = self._basis(now), None

    def _basis(self, now: Moment) -> tuple[object, ...] | None:
        """All that its load depends on, or None while a limit is changing. Most EVSEs stay as they are in a step."""
        default, steered = self.default, self.transaction or self.default
        if default.doubts or steered.doubts or now.tick < max(default.falling_until, steered.falling_until):
            return None
        limits = default.confirmed, default.state, steered.confirmed, steered.state, self.test_limit, self.overdraw_amps
        return self.facts, self.lines, self.charger.habits, self.appetite.phases, limits

    def _is_fresh(self, now: Moment) -> bool:
        return self._refreshed.at <= now.at < self._fresh_until

    def _work_out_load(self, now: Moment) -> None:
        facts, running = self.facts, self.transaction
        self._extend(now)
        self.allowed_amp_seconds = self.allowed_until(now)
        allowed_before, self._allowed_amps, self._refreshed = self._allowed_amps, 0, now
        if running is None and self._takes_transaction_profile():
            running = self.transaction = ProfileState()
        elif running and not (self._takes_transaction_profile() or running.was_confirmed or running.doubts):
            running = self.transaction = None
        if facts.session:
            least, most = self.offer(now)
            self.appetite.offered(least, now.tick, paused=not most)
            self._allowed_amps = most if self.charger.habits.pauses else max(most, facts.min_amps)
            if not facts.charger.online:  # another car may have come
                self._allowed_amps = max(self._allowed_amps, amps_at(self.default.bound(now), now.at))
            if self._allowed_amps != allowed_before:
                self.changed_tick = now.tick
            if facts.session.allowed:
                self.zero_stops.offered(most, now.tick)
        on_all = self.default.bound(now)
        if self.is_unbridled(now):
            on_all = highest(on_all, constant(max(facts.max_amps, self.overdraw_amps)))
        elif not self.charger.habits.pauses:
            on_all = highest(on_all, constant(facts.min_amps))
        on_used = highest(on_all, running.bound(now)) if running else on_all
        if running and self.appetite.phases and facts.phases_known and len(facts.phases) > len(self.appetite.phases):
            used = self._wiring.lines(facts.circuit_id, [facts.phases[place] for place in self.appetite.phases])
            self.load = EvseLoad(used, on_used, tuple(line for line in self.lines if line not in used), on_all)
        else:
            self.load = EvseLoad(self.lines, on_used, (), NOTHING)
        changes = (schedule[1].start for _, limit in self.limits() if len(schedule := limit.ceiling(now)) > 1)
        self._fresh_until = min([now.at + _LOAD_LASTS, horizon_moves_at(now.at), *changes])

    def give(self, share: float, safe_share: float, now: Moment) -> None:
        if bool(share) != bool(self.share):
            self.switched_tick = now.tick
        self.share, self.safe_share = share, safe_share

    def to_store(self, now: Moment) -> list[StoredLimit]:
        self.refresh(now)
        if self._to_store is None:
            self._to_store = [*self._stored_limits(now)]
        return self._to_store

    def _stored_limits(self, now: Moment) -> Iterator[StoredLimit]:
        facts, boots = self.facts, self.facts.charger.boots
        for purpose, limit in self.limits():
            session_id, phases, bound = None, None, limit.bound(now)
            if purpose == "transaction" and facts.session:
                session_id, phases = facts.session.id, self.appetite.phases
            horizon = limit.horizon if limit.horizon and recurs(bound, limit.horizon) else None
            yield StoredLimit(facts.id, purpose, session_id, boots, bound, limit.state, phases, horizon)
