"""Checking one EVSE by its meter. An accepted limit is only a claim."""

import math
from collections.abc import Iterable
from datetime import datetime, timedelta

from csms.power.appetite import START_UP_SECONDS
from csms.power.draw import IDLE_AMPS, Draw, draw_in, is_within, on_any_phases, phases_in, supply_volts
from csms.power.facts import StoredLimit
from csms.power.habits import Form
from csms.power.held import Moment
from csms.power.meter_check import Use
from csms.power.outlet import Outlet
from csms.power.register import Mark, Register, Verdict
from csms.power.schedules import CLOCK_SKEW, amps_at, peak
from csms.power.steady import Steady
from csms.power.wiring import PHASES
from csms.sessions.readings import Reading

# A reading may have been taken some seconds before it arrives, while the car was still following.
_READING_DELAY_SECONDS = 10
_FRESH_SECONDS, _JITTER_SECONDS = 150, 2
_SKEW_SECONDS = CLOCK_SKEW.total_seconds()
_FOLLOWS_WITHIN = timedelta(seconds=_SKEW_SECONDS + _READING_DELAY_SECONDS)
_STRIKES_TO_LAST = 3  # fewer may be a glitch of the meter


class Watch:
    def __init__(self, outlet: Outlet, *, obeys_us: bool) -> None:
        """A charger that we only observe is not expected to obey."""
        self._outlet, self._obeys_us = outlet, obeys_us
        self.soc_percent: float | None = None
        self._draw: Draw | None = None
        self._draw_tick = self._draw_since_tick = self._heard_tick = self._remedy_tick = -math.inf
        self._offer_then = self._lag_seconds = 0.0
        self._held_up_seconds = 0.0  # of the latest reading, by a backlog and not by a wrong clock
        self._strikes = 0
        self._untried: list[Form] = []  # the last is the form that it had
        self._just_resumed = True
        self._steady: Steady | None = None
        self._register, self._excess_amps = Register(), 0.0  # the latter for as long as the register shows one
        self._away: tuple[datetime, float] | None = None  # since when, and the most that its limits have allowed

    def lost_touch(self, now: Moment) -> None:
        self._away = now.at, max(peak(limit.bound(now)) for _, limit in self._outlet.limits())

    def took_over(self, stored: Iterable[StoredLimit], now: Moment) -> None:
        """After a restart of the server, so that what was drawn in the meantime is judged too."""
        facts, limits = self._outlet.facts, {limit.purpose: limit for limit in stored}
        running = limits.get("transaction")
        if facts.session and running and running.session_id == facts.session.id and running.stored_at:
            amps, since = peak(running.bound), running.stored_at
            self._away = since, max(peak(limit.bound) for limit in limits.values())
            if running.register and self._outlet.charger.habits.keeps_time:
                read_at, wh = running.register
                seconds = max(0.0, (now.at - read_at).total_seconds()) + _SKEW_SECONDS
                lead = facts.max_amps * (max(0.0, (since - read_at).total_seconds()) + _READING_DELAY_SECONDS)
                self._register.begin_at(Mark(wh, now.tick - seconds, -amps * seconds, lead))

    def new_car(self) -> None:
        if self._untried:
            self._outlet.charger.use(self._untried[-1], is_dc=self._outlet.facts.is_dc)
        if self._strikes >= _STRIKES_TO_LAST:
            self._mark(disobedient=True)
        self._draw, self.soc_percent, self._strikes, self._untried, self._just_resumed = None, None, 0, [], True
        self._register, self._excess_amps = Register(), 0.0

    def measured(self, reading: Reading, voltage: float, now: Moment) -> bool:
        """Take note of a reading, and say whether it shows something new."""
        if (steady := self._steady) and steady.goes_on(self._outlet, reading, now):
            self._draw_tick = self._draw_since_tick = self._heard_tick = now.tick
            self.soc_percent = reading.soc_percent or self.soc_percent
            return False
        before, self._steady = self._findings(), None
        outlet, is_live = self._outlet, self._is_live(reading, now)
        draw, verdict = (
            draw_in(reading, outlet.facts, voltage),
            self._by_register(reading, voltage, now, is_live=is_live),
        )
        if self._away and self._went_over_while_away(reading, draw, verdict, is_live=is_live):
            outlet.charger.learn(keeps_profiles=False)
            verdict = None
        if is_live:
            if reading.soc_percent is not None:
                self.soc_percent = reading.soc_percent
            self._observe(reading, draw, verdict, voltage, now)
            if draw and not (self._strikes or self._just_resumed) and before == self._findings():
                self._steady = Steady.at(outlet, reading, draw, now)
        return before != self._findings()

    @property
    def _is_judged(self) -> bool:
        return self._obeys_us and self._outlet.facts.charger.control != "none" and self._outlet.test_limit is None

    def _by_register(self, reading: Reading, voltage: float, now: Moment, *, is_live: bool) -> Verdict | None:
        facts = self._outlet.facts
        if reading.energy_wh is None or facts.session is None:
            return None
        mark = Mark(
            reading.energy_wh, now.tick, self._outlet.allowed_until(now), facts.max_amps * _READING_DELAY_SECONDS
        )
        scale = supply_volts(facts, voltage) / 3600, phases_in(reading, facts), facts.max_amps
        return self._register.read(mark, *scale, is_live=is_live and self._held_up_seconds <= _READING_DELAY_SECONDS)

    def _went_over_while_away(
        self, reading: Reading, draw: Draw | None, verdict: Verdict | None, *, is_live: bool
    ) -> bool:
        """By a reading from its queue, or by how far its register has moved when it is back."""
        assert self._away
        (since, allowed), outlet = self._away, self._outlet
        if is_live and self._held_up_seconds <= _JITTER_SECONDS + 1 and outlet.facts.charger.online:
            self._away = None
        if not self._is_judged or self._strikes or not outlet.charger.habits.pauses:
            return False
        is_of_then = outlet.charger.habits.keeps_time and reading.at > since + _FOLLOWS_WITHIN and not is_live
        return bool(verdict and verdict.exceeds) or bool(is_of_then and draw and not is_within(draw.least, allowed))

    def _findings(self) -> tuple[object, ...]:
        """That a car uses all its phases was assumed already, except in working out watts."""
        outlet, phases, habits = self._outlet, self._outlet.appetite.phases, self._outlet.charger.habits
        as_assumed = phases and len(phases) == len(outlet.facts.phases) and habits.unit != "watts"
        return None if as_assumed else phases, outlet.appetite.uses_amps, outlet.overdraw_amps, habits, self._strikes

    def draw(self, now: Moment) -> Draw | None:
        """The latest, if it is recent."""
        return self._draw if now.tick < self._draw_tick + _FRESH_SECONDS else None

    def is_mute(self, now: Moment) -> bool:
        """Its car has been offered current for a good while, and no reading says what it takes."""
        outlet = self._outlet
        since = max(self._draw_tick, outlet.switched_tick, outlet.arrived_tick, outlet.connected_tick)
        return bool(outlet.facts.session and outlet.offer(now)[1]) and now.tick > since + _FRESH_SECONDS

    def use(self, now: Moment) -> Use:
        outlet, draw = self._outlet, self.draw(now)
        limit = outlet.offer(now)[1] if outlet.facts.session else 0
        if not limit and not (outlet.facts.session and outlet.is_unbridled(now)):
            return Use(0, 0, math.inf)
        if draw is None or self._draw_since_tick < outlet.changed_tick:
            return Use(None, limit, self._draw_tick)
        assumed = draw.least * len(outlet.appetite.phases or outlet.facts.phases)
        return Use(assumed if draw.total is None else draw.total, limit, self._draw_tick)

    def drawing(self, now: Moment) -> dict[int, tuple[float, float]]:
        """The least and the most that it is likely to be drawing, by the supply's phase."""
        outlet, facts, draw = self._outlet, self._outlet.facts, self.draw(now)
        if facts.session is None and facts.charger.online and not outlet.overdraw_amps:
            return dict.fromkeys(PHASES, (0, 0))
        bridled = self._obeys_us and not outlet.is_unbridled(now)
        bound = amps_at(outlet.load.on_used, now.at) if bridled else max(facts.max_amps, outlet.overdraw_amps)
        if draw is None:
            return dict.fromkeys(PHASES, (0, bound))
        ranges = dict.fromkeys(
            PHASES, (min(draw.by_phase) if len(draw.by_phase or ()) == 3 and draw.by_phase else 0.0, draw.most)
        )
        if draw.by_phase and facts.phases_known:
            ranges |= {phase: (amps, amps) for phase, amps in zip(facts.phases, draw.by_phase, strict=True)}
        if not bridled:
            return ranges
        offer, was_raised = outlet.appetite.steady_offer(now.tick), bound > self._offer_then
        return {p: (min(low, offer), bound if was_raised else min(high, bound)) for p, (low, high) in ranges.items()}

    def _is_live(self, reading: Reading, now: Moment) -> bool:
        """Readings from a queue come faster than they were taken. Those of a wrong clock are all equally late."""
        lag, charger = (now.at - reading.at).total_seconds(), self._outlet.charger
        as_late_as_before = abs(lag - self._lag_seconds) < _JITTER_SECONDS
        in_step = as_late_as_before and now.tick > self._heard_tick + 5
        self._lag_seconds, self._heard_tick = lag, now.tick
        self._held_up_seconds = 0 if as_late_as_before else lag
        if in_step and abs(lag) > _SKEW_SECONDS if charger.habits.keeps_time else abs(lag) < _SKEW_SECONDS / 2:
            charger.learn(keeps_time=abs(lag) < _SKEW_SECONDS)
        is_queued = lag > _JITTER_SECONDS and now.tick - lag < self._outlet.connected_tick
        return in_step or (abs(lag) <= _SKEW_SECONDS and not is_queued)

    def _observe(
        self, reading: Reading, draw: Draw | None, verdict: Verdict | None, voltage: float, now: Moment
    ) -> None:
        """Of current, power and register, the one that shows the most counts."""
        outlet, count = self._outlet, phases_in(reading, self._outlet.facts)
        if verdict and verdict.exceeds is not None:
            self._excess_amps = verdict.amp_sum / count if verdict.exceeds else 0
        if draw:
            self._observe_use(draw, now)
        elif reading.energy_wh is not None:
            outlet.appetite.observe_register(reading.energy_wh, now.tick)
        if seen := draw or (verdict and on_any_phases(verdict.amp_sum, count)):
            self._draw, self._draw_tick, self._offer_then = seen, now.tick, outlet.appetite.steady_offer(now.tick)
            self._draw_since_tick = verdict.since_tick if verdict and not draw else now.tick
        if not self._is_judged:
            return
        if verdict and verdict.exceeds:
            self._judge(self._excess_amps, now, is_excess=True)
        elif draw and not self._excess_amps:
            by_power = (reading.power_w or 0) / (supply_volts(outlet.facts, voltage) * count)
            self._judge(max(draw.least, by_power if by_power < 2 * outlet.facts.max_amps else 0), now)
        elif verdict and verdict.exceeds is False:
            self._judge(min(verdict.amp_sum / count, outlet.offer(now)[1]), now)

    def _observe_use(self, draw: Draw, now: Moment) -> None:
        outlet, appetite = self._outlet, self._outlet.appetite
        phases, in_watts = appetite.phases, outlet.charger.habits.unit == "watts"
        if outlet.facts.session:
            is_exact = not in_watts or phases is not None or len(outlet.facts.phases) == 1
            appetite.observe(draw, now.tick, offer_is_exact=is_exact)
        if in_watts and appetite.phases != phases:  # the same amps are now other watts
            outlet.steered.delivered = False
            appetite.offered_anew(now.tick)

    def _judge(self, amps: float, now: Moment, *, is_excess: bool = False) -> None:
        """`is_excess` says that it has already been compared with the limits of its time."""
        outlet, charger = self._outlet, self._outlet.charger
        allowed = max(outlet.offer(now)[1], 0 if charger.habits.pauses else outlet.facts.min_amps)
        taken_tick = now.tick - max(_READING_DELAY_SECONDS, self._held_up_seconds)
        if is_within(amps, allowed) and not is_excess:
            if self._strikes == 1 and self._just_resumed and amps >= IDLE_AMPS:
                charger.learn(resumes_gently=False)
            if allowed <= outlet.facts.max_amps - 3 and (amps >= 0.8 * allowed - 1 > 0 or self._strikes):
                self._mark(disobedient=False)
                charger.learn(obeys=True)
            outlet.overdraw_amps, self._strikes, self._untried = 0, 0, []
            self._just_resumed = amps < IDLE_AMPS and (self._just_resumed or not allowed)
        elif is_excess or self._strikes or taken_tick > outlet.steered.falling_until:
            outlet.overdraw_amps, outlet.overdraw_tick = math.ceil(amps), now.tick
            self._just_resumed &= allowed > 0
            if now.tick >= self._remedy_tick + START_UP_SECONDS:
                self._strikes, self._remedy_tick = self._strikes + 1, now.tick
                self._remedy(amps, allowed)

    def _remedy(self, amps: float, allowed: float) -> None:
        """First the same limit again, then each other form of profile."""
        outlet, charger, is_dc = self._outlet, self._outlet.charger, self._outlet.facts.is_dc
        if outlet.facts.number in charger.habits.disobedient:
            return
        outlet.steered.delivered = False
        if self._strikes == 1:
            return
        if (
            not allowed
            and amps > 3 * IDLE_AMPS
            and is_within(amps, outlet.facts.min_amps)
            and charger.learn(pauses=False)
        ):
            outlet.overdraw_amps = self._strikes = 0
            return
        if self._strikes == 2:
            present, *others = charger.forms(is_dc=is_dc)
            self._untried = [*others, present]
        if self._untried:
            charger.use(self._untried.pop(0), is_dc=is_dc)
        if not self._untried and self._strikes >= _STRIKES_TO_LAST:
            self._mark(disobedient=True)

    def _mark(self, *, disobedient: bool) -> None:
        charger, number = self._outlet.charger, self._outlet.facts.number
        if disobedient != (number in charger.habits.disobedient):
            charger.learn(disobedient=tuple(sorted({*charger.habits.disobedient} ^ {number})))
