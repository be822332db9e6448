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
from csms.power.model.schedule import ZERO_AMPS, amps_at, constant, highest, peak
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
        self, config: EvseConfig, charger: ChargerState, stored: Mapping[Purpose, StoredLimit], now: Moment
    ) -> None:
        """A decrease may have gone out without being stored, so a stored limit is only an upper bound."""
        self.config, self.charger = config, charger
        self.lines: tuple[CircuitPhase, ...] = ()
        self.load = EvseLoad((), ZERO_AMPS, (), ZERO_AMPS)  # as of the latest `refresh`
        self.circuit_amps = math.inf  # the lowest limit on its lines
        self.connect_time = -math.inf  # when its charger last came back
        self._tree = CircuitTree([])
        self.test_limit: Schedule | None = None  # while it is tested, it has this limit and counts at its rating
        self.zero_stops = ZeroStops(charger)
        self.allowed_amp_seconds, self._allowed_amps, self._refreshed = 0.0, 0.0, now
        self._refreshed_for: tuple[object, ...] | None = None
        self._fresh_until = now.at
        self._to_store: list[StoredLimit] | None = None
        self._session_id = (
            config.session.id if config.session else config.empty_session_id
        )  # the latest that we know of
        self.default = ProfileState(ever_confirmed="default" in stored and stored["default"].state == "confirmed")
        # What it holds if it forgets nothing.
        self.last_default = stored["default"].bound if self.default.ever_confirmed else None
        self.transaction: ProfileState | None = None
        self._begin(now)
        self._doubt_all()
        valid = {
            p: s for p, s in stored.items() if s.boots == config.charger.boots and charger.capabilities.keeps_profiles
        }
        if "default" in valid:
            self.default.unconfirmed[0], self.default.horizon = valid["default"].bound, valid["default"].horizon
        if config.session and (running := valid.get("transaction")) and running.session_id == config.session.id:
            self.transaction = ProfileState(unconfirmed={0: running.bound}, horizon=running.horizon)
            self.target_amps, self.demand.phases = amps_at(running.bound, now.at), running.phases
        if session := config.session:  # a wait or a turn goes on over a restart
            since = (session.resumed_at or session.started_at) if self.target_amps else (session.paused_at or now.at)
            self.switch_time -= max(0.0, (now.at - since).total_seconds())
        self._extend(now)

    def _begin(self, now: Moment) -> None:
        self.demand = DemandEstimate(now.monotonic)
        self.arrival_time = self.offer_change_time = now.monotonic  # the latter is when its car's limit last changed
        self.target_amps = self.fallback_amps = 0.0
        self.raise_time, self.switch_time = -math.inf, now.monotonic
        self.overdraw_amps, self.overdraw_time = 0, -math.inf

    def _doubt_all(self) -> None:
        """Until an EVSE confirms a limit, it counts at its rating."""
        rating = constant(self.config.max_amps)
        self.default = ProfileState.at_most(rating, ever_confirmed=self.default.ever_confirmed)
        self.transaction = ProfileState.at_most(rating) if self._takes_transaction_profile() else None

    def _takes_transaction_profile(self) -> bool:
        return self.config.session is not None and self.charger.capabilities.steer_by == "transaction"

    def update(self, config: EvseConfig, tree: CircuitTree, now: Moment) -> None:
        before, self.config, self._tree, capabilities = self.config, config, tree, self.charger.capabilities
        self.lines = tree.lines(config.circuit_id, config.phases if config.phases_known else (1, 2, 3))
        self.circuit_amps = min((tree.limits[line] for line in self.lines), default=math.inf)
        if (config.session and config.session.id) != (before.session and before.session.id):
            self.zero_stops.session_ended(now.monotonic)
            self._begin(now)
            # A new car starts under the default.
            default = self.default.max_limit(now)
            inherited = ProfileState(unconfirmed={0: default} if peak(default) else {}, horizon=self.default.horizon)
            if not config.session and config.number not in capabilities.verified and capabilities.shows_schedule:
                self.default.delivered = False  # it could not be verified while a car was there
            self.transaction = inherited if self._takes_transaction_profile() else None
        elif config.session and before.session and config.session.need_stated_at != before.session.need_stated_at:
            self.active_profile.delivered = False  # a car that states its needs expects a schedule in return
        self._note_session(now)
        reconnected = config.charger.connections != before.charger.connections
        if reconnected:
            self.connect_time = now.monotonic
        if config.charger.boots != before.charger.boots or (reconnected and not capabilities.keeps_profiles):
            self._doubt_all()
        elif reconnected:
            for _, profile in self.profiles():
                profile.reconnected()
        if config.charger.configured != before.charger.configured:  # the same amps may now be sent in another form
            for _, profile in self.profiles():
                profile.delivered = False
        if config.max_amps > before.max_amps:
            for _, profile in self.profiles():
                if profile.unconfirmed.get(0) == constant(before.max_amps):
                    profile.unconfirmed[0] = constant(config.max_amps)

    def _note_session(self, now: Moment) -> None:
        """One that ends at once may never be seen running."""
        config = self.config
        if config.empty_session_id not in (None, self._session_id) and not amps_at(self.default.max_draw(now), now.at):
            self.zero_stops.count(now.monotonic)
        self._session_id = config.session.id if config.session else config.empty_session_id

    def _extend(self, now: Moment) -> None:
        horizon = horizon_at(now.at)
        for _, profile in self.profiles():
            profile.extend(horizon)

    def profiles(self) -> tuple[tuple[Purpose, ProfileState], ...]:
        if self.transaction:
            return ("default", self.default), ("transaction", self.transaction)
        return (("default", self.default),)

    @property
    def active_profile(self) -> ProfileState:
        """The limit that its car follows."""
        return self.transaction or self.default

    @property
    def fits_its_circuits(self) -> bool:
        """At its rating."""
        return self.circuit_amps >= self.config.max_amps

    @property
    def level(self) -> int:
        return (self.config.session and self.config.session.level) or ORDINARY_LEVEL

    @property
    def is_emergency(self) -> bool:
        return self.level < ORDINARY_LEVEL

    def offer(self, now: Moment) -> tuple[float, float]:
        """The least and the most that its car is offered now."""
        profile = self.active_profile
        most = (
            profile.max_draw(now)
            if profile.ever_confirmed
            else highest(profile.max_draw(now), self.default.max_draw(now))
        )
        return min(amps_at(profile.min_limit(now), now.at), profile.amps_in_force(now)), amps_at(most, now.at)

    def ignores_limits(self, now: Moment) -> bool:
        """Its limits say nothing about what it draws."""
        config, capabilities = self.config, self.charger.capabilities
        lapsed = (
            self.overdraw_amps and not config.session and now.monotonic > self.overdraw_time + _IDLE_OVERDRAW_SECONDS
        )
        return (
            config.charger.control == "none"
            or self.test_limit is not None
            or not capabilities.obeys
            or bool(self.overdraw_amps and not lapsed)
            or config.number in capabilities.disobedient
            or bool(config.session and config.session.local_priority_active)
            or not (config.charger.online or capabilities.keeps_profiles)
        )

    def is_controllable(self, now: Moment) -> bool:
        responds = self.default.responds(now) and (self.transaction is None or self.transaction.responds(now))
        return self.config.charger.online and responds and not self.ignores_limits(now)

    def allowed_until(self, now: Moment) -> float:
        """The amp-seconds that its limits have allowed its cars so far."""
        return self.allowed_amp_seconds + self._allowed_amps * (now.monotonic - self._refreshed.monotonic)

    def refresh(self, now: Moment) -> None:
        """The default counts even during a charging session: the next car could start under it before we can act."""
        if (basis := self._basis(now)) is None or basis != self._refreshed_for or not self._is_fresh(now):
            self._work_out_load(now)
            self._refreshed_for, self._to_store = self._basis(now), None

    def _basis(self, now: Moment) -> tuple[object, ...] | None:
        """All that its load depends on, or None while a limit is changing. Most EVSEs stay as they are in a step."""
        default, active_profile = self.default, self.transaction or self.default
        if (
            default.unconfirmed
            or active_profile.unconfirmed
            or now.monotonic < max(default.ramp_down_until, active_profile.ramp_down_until)
        ):
            return None
        limits = (
            default.confirmed,
            default.state,
            active_profile.confirmed,
            active_profile.state,
            self.test_limit,
            self.overdraw_amps,
        )
        return self.config, self.lines, self.charger.capabilities, self.demand.phases, limits

    def _is_fresh(self, now: Moment) -> bool:
        return self._refreshed.at <= now.at < self._fresh_until

    def _work_out_load(self, now: Moment) -> None:
        config, running = self.config, self.transaction
        self._extend(now)
        self.allowed_amp_seconds = self.allowed_until(now)
        allowed_before, self._allowed_amps, self._refreshed = self._allowed_amps, 0, now
        if running is None and self._takes_transaction_profile():
            running = self.transaction = ProfileState()
        elif running and not (self._takes_transaction_profile() or running.ever_confirmed or running.unconfirmed):
            running = self.transaction = None
        if config.session:
            least, most = self.offer(now)
            self.demand.offered(least, now.monotonic, paused=not most)
            self._allowed_amps = most if self.charger.capabilities.pauses else max(most, config.min_amps)
            if not config.charger.online:  # another car may have come
                self._allowed_amps = max(self._allowed_amps, amps_at(self.default.max_draw(now), now.at))
            if self._allowed_amps != allowed_before:
                self.offer_change_time = now.monotonic
            if config.session.allowed:
                self.zero_stops.offered(most, now.monotonic)
        on_all = self.default.max_draw(now)
        if self.ignores_limits(now):
            on_all = highest(on_all, constant(max(config.max_amps, self.overdraw_amps)))
        elif not self.charger.capabilities.pauses:
            on_all = highest(on_all, constant(config.min_amps))
        on_used = highest(on_all, running.max_draw(now)) if running else on_all
        if running and self.demand.phases and config.phases_known and len(config.phases) > len(self.demand.phases):
            used = self._tree.lines(config.circuit_id, [config.phases[place] for place in self.demand.phases])
            self.load = EvseLoad(used, on_used, tuple(line for line in self.lines if line not in used), on_all)
        else:
            self.load = EvseLoad(self.lines, on_used, (), ZERO_AMPS)
        changes = (schedule[1].start for _, profile in self.profiles() if len(schedule := profile.max_limit(now)) > 1)
        self._fresh_until = min([now.at + _LOAD_LASTS, horizon_moves_at(now.at), *changes])

    def set_targets(self, share: float, fallback_amps: float, now: Moment) -> None:
        if bool(share) != bool(self.target_amps):
            self.switch_time = now.monotonic
        self.target_amps, self.fallback_amps = share, fallback_amps

    def to_store(self, now: Moment) -> list[StoredLimit]:
        self.refresh(now)
        if self._to_store is None:
            self._to_store = [*self._stored_limits(now)]
        return self._to_store

    def _stored_limits(self, now: Moment) -> Iterator[StoredLimit]:
        config, boots = self.config, self.config.charger.boots
        for purpose, profile in self.profiles():
            session_id, phases, bound = None, None, profile.max_draw(now)
            if purpose == "transaction" and config.session:
                session_id, phases = config.session.id, self.demand.phases
            horizon = profile.horizon if profile.horizon and recurs(bound, profile.horizon) else None
            yield StoredLimit(config.id, purpose, session_id, boots, bound, profile.state, phases, horizon)
