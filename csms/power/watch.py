"""Checking one EVSE by its meter. An accepted limit is only a claim."""

import math

from csms.power.appetite import START_UP_SECONDS
from csms.power.draw import IDLE_AMPS, Draw, draw_in
from csms.power.habits import Form
from csms.power.held import Moment
from csms.power.outlet import Outlet
from csms.power.schedules import CLOCK_SKEW, amps_at
from csms.power.steady import Steady
from csms.power.wiring import PHASES
from csms.sessions.readings import Reading

# A reading may have been taken some seconds before it arrives, while the car was still following.
_READING_DELAY_SECONDS = 10
_FRESH_SECONDS, _JITTER_SECONDS = 150, 2
_SKEW_SECONDS = CLOCK_SKEW.total_seconds()
_STRIKES_TO_LAST = 3  # fewer may be a glitch of the meter


class Watch:
    def __init__(self, outlet: Outlet, *, obeys_us: bool) -> None:
        """A charger that we only observe is not expected to obey."""
        self._outlet, self._obeys_us = outlet, obeys_us
        self.soc_percent: float | None = None
        self._draw: Draw | None = None
        self._draw_tick = self._heard_tick = self._remedy_tick = -math.inf
        self._offer_then = self._lag_seconds = 0.0
        self._held_up_seconds = 0.0  # of the latest reading, by a backlog and not by a wrong clock
        self._strikes = 0
        self._untried: list[Form] = []  # the last is the form that it had
        self._just_resumed = True
        self._steady: Steady | None = None

    def new_car(self) -> None:
        if self._untried:
            self._outlet.charger.use(self._untried[-1], is_dc=self._outlet.facts.is_dc)
        if self._strikes >= _STRIKES_TO_LAST:
            self._mark(disobedient=True)
        self._draw, self.soc_percent, self._strikes, self._untried, self._just_resumed = None, None, 0, [], True

    def measured(self, reading: Reading, voltage: float, now: Moment) -> bool:
        """Take note of a reading, and say whether it shows something new."""
        if (steady := self._steady) and steady.goes_on(self._outlet, reading, now):
            self._draw_tick = self._heard_tick = now.tick
            self.soc_percent = reading.soc_percent or self.soc_percent
            return False
        before, self._steady = self._findings(), None
        if self._is_live(reading, now):
            if reading.soc_percent is not None:
                self.soc_percent = reading.soc_percent
            if draw := draw_in(reading, self._outlet.facts, voltage):
                self._observe(draw, now)
                if not (self._strikes or self._just_resumed) and before == self._findings():
                    self._steady = Steady.at(self._outlet, reading, draw, now)
            elif reading.energy_wh is not None:
                self._outlet.appetite.observe_register(reading.energy_wh, now.tick)
        return before != self._findings()

    def _findings(self) -> tuple[object, ...]:
        """That a car uses all its phases was assumed already, except in working out watts."""
        outlet, phases, habits = self._outlet, self._outlet.appetite.phases, self._outlet.charger.habits
        as_assumed = phases and len(phases) == len(outlet.facts.phases) and habits.unit != "watts"
        return None if as_assumed else phases, outlet.appetite.uses_amps, outlet.overdraw_amps, habits, self._strikes

    def draw(self, now: Moment) -> Draw | None:
        """The latest, if it is recent."""
        return self._draw if now.tick < self._draw_tick + _FRESH_SECONDS else None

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

    def _observe(self, draw: Draw, now: Moment) -> None:
        outlet, appetite = self._outlet, self._outlet.appetite
        phases, in_watts = appetite.phases, outlet.charger.habits.unit == "watts"
        self._draw, self._draw_tick, self._offer_then = draw, now.tick, appetite.steady_offer(now.tick)
        if outlet.facts.session:
            is_exact = not in_watts or phases is not None or len(outlet.facts.phases) == 1
            appetite.observe(draw, now.tick, offer_is_exact=is_exact)
        if in_watts and appetite.phases != phases:  # the same amps are now other watts
            outlet.steered.delivered = False
            appetite.offered_anew(now.tick)
        if self._obeys_us and outlet.facts.charger.control != "none":
            self._judge(draw.least, now)

    def _judge(self, amps: float, now: Moment) -> None:
        outlet, charger = self._outlet, self._outlet.charger
        allowed = max(outlet.offer(now)[1], 0 if charger.habits.pauses else outlet.facts.min_amps)
        taken_tick = now.tick - max(_READING_DELAY_SECONDS, self._held_up_seconds)
        if _is_within(amps, allowed):
            if self._strikes == 1 and self._just_resumed and amps >= IDLE_AMPS:
                charger.learn(resumes_gently=False)
            if allowed <= outlet.facts.max_amps - 3 and (amps >= 0.8 * allowed - 1 > 0 or self._strikes):
                self._mark(disobedient=False)
            outlet.overdraw_amps, self._strikes, self._untried = 0, 0, []
            self._just_resumed = amps < IDLE_AMPS and (self._just_resumed or not allowed)
        elif self._strikes or taken_tick > outlet.steered.falling_until:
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
            and _is_within(amps, outlet.facts.min_amps)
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


def _is_within(amps: float, limit: float) -> bool:
    return amps <= limit * 1.1 + 1  # meters and cars are not exact
