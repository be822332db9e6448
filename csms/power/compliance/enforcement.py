"""What is done about an EVSE that draws more than its limit."""

import math

from csms.power.evse.demand import START_UP_SECONDS
from csms.power.evse.measured_current import IDLE_AMPS, is_within
from csms.power.evse.state import EvseState
from csms.power.model.capabilities import ProfileFormat
from csms.power.model.time import Moment

_STRIKES_TO_LAST = 3  # fewer may be a glitch of the meter


class Enforcement:
    """It counts at its rating at once. Each further strike tries another remedy, and the last marks it for good."""

    def __init__(self, outlet: EvseState) -> None:
        self._outlet, self._remedy_tick = outlet, -math.inf
        self.strikes, self.just_resumed = 0, True
        self._untried: list[ProfileFormat] = []  # the last is the form that it had

    def new_car(self) -> None:
        if self._untried:
            self._outlet.charger.use(self._untried[-1], is_dc=self._outlet.facts.is_dc)
        if self.strikes >= _STRIKES_TO_LAST:
            self._mark(disobedient=True)
        self.strikes, self._untried, self.just_resumed = 0, [], True

    def judge(self, amps: float, now: Moment, taken_tick: float | None) -> None:
        """Given when the reading was taken; or None, for an excess that was already measured against its limits."""
        outlet, charger = self._outlet, self._outlet.charger
        allowed = max(outlet.offer(now)[1], 0 if charger.habits.pauses else outlet.facts.min_amps)
        if is_within(amps, allowed) and taken_tick is not None:
            if self.strikes == 1 and self.just_resumed and amps >= IDLE_AMPS:
                charger.learn(resumes_gently=False)
            if allowed <= outlet.facts.max_amps - 3 and (amps >= 0.8 * allowed - 1 > 0 or self.strikes):
                self._mark(disobedient=False)
                charger.learn(obeys=True)
            outlet.overdraw_amps, self.strikes, self._untried = 0, 0, []
            self.just_resumed = amps < IDLE_AMPS and (self.just_resumed or not allowed)
        elif taken_tick is None or self.strikes or taken_tick > outlet.steered.falling_until:
            outlet.overdraw_amps, outlet.overdraw_tick = math.ceil(amps), now.tick
            self.just_resumed &= allowed > 0
            if now.tick >= self._remedy_tick + START_UP_SECONDS:
                self.strikes, self._remedy_tick = self.strikes + 1, now.tick
                self._remedy(amps, allowed)

    def _remedy(self, amps: float, allowed: float) -> None:
        """First the same limit again, then each other form of profile."""
        outlet, charger, is_dc = self._outlet, self._outlet.charger, self._outlet.facts.is_dc
        if outlet.facts.number in charger.habits.disobedient:
            return
        outlet.steered.delivered = False
        if self.strikes == 1:
            return
        if (
            not allowed
            and amps > 3 * IDLE_AMPS
            and is_within(amps, outlet.facts.min_amps)
            and charger.learn(pauses=False)
        ):
            outlet.overdraw_amps = self.strikes = 0
            return
        if self.strikes == 2:
            present, *others = charger.forms(is_dc=is_dc)
            self._untried = [*others, present]
        if self._untried:
            charger.use(self._untried.pop(0), is_dc=is_dc)
        if not self._untried and self.strikes >= _STRIKES_TO_LAST:
            self._mark(disobedient=True)

    def _mark(self, *, disobedient: bool) -> None:
        charger, number = self._outlet.charger, self._outlet.facts.number
        if disobedient != (number in charger.habits.disobedient):
            charger.learn(disobedient=tuple(sorted({*charger.habits.disobedient} ^ {number})))
