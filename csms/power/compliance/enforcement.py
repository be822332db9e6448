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

    def __init__(self, evse: EvseState) -> None:
        self._evse, self._remedy_time = evse, -math.inf
        self.strikes, self.just_resumed = 0, True
        self._untried: list[ProfileFormat] = []  # the last is the form that it had

    def new_car(self) -> None:
        if self._untried:
            self._evse.charger.use(self._untried[-1], is_dc=self._evse.config.is_dc)
        if self.strikes >= _STRIKES_TO_LAST:
            self._mark(disobedient=True)
        self.strikes, self._untried, self.just_resumed = 0, [], True

    def judge(self, amps: float, now: Moment, sample_time: float | None) -> None:
        """Given when the reading was taken; or None, for an excess that was already measured against its limits."""
        evse, charger = self._evse, self._evse.charger
        allowed = max(evse.offer(now)[1], 0 if charger.capabilities.pauses else evse.config.min_amps)
        if is_within(amps, allowed) and sample_time is not None:
            if self.strikes == 1 and self.just_resumed and amps >= IDLE_AMPS:
                charger.learn(resumes_gently=False)
            if allowed <= evse.config.max_amps - 3 and (amps >= 0.8 * allowed - 1 > 0 or self.strikes):
                self._mark(disobedient=False)
                charger.learn(obeys=True)
            evse.overdraw_amps, self.strikes, self._untried = 0, 0, []
            self.just_resumed = amps < IDLE_AMPS and (self.just_resumed or not allowed)
        elif sample_time is None or self.strikes or sample_time > evse.active_profile.ramp_down_until:
            evse.overdraw_amps, evse.overdraw_time = math.ceil(amps), now.monotonic
            self.just_resumed &= allowed > 0
            if now.monotonic >= self._remedy_time + START_UP_SECONDS:
                self.strikes, self._remedy_time = self.strikes + 1, now.monotonic
                self._remedy(amps, allowed)

    def _remedy(self, amps: float, allowed: float) -> None:
        """First the same limit again, then each other form of profile."""
        evse, charger, is_dc = self._evse, self._evse.charger, self._evse.config.is_dc
        if evse.config.number in charger.capabilities.disobedient:
            return
        evse.active_profile.delivered = False
        if self.strikes == 1:
            return
        if (
            not allowed
            and amps > 3 * IDLE_AMPS
            and is_within(amps, evse.config.min_amps)
            and charger.learn(pauses=False)
        ):
            evse.overdraw_amps = self.strikes = 0
            return
        if self.strikes == 2:
            present, *others = charger.forms(is_dc=is_dc)
            self._untried = [*others, present]
        if self._untried:
            charger.use(self._untried.pop(0), is_dc=is_dc)
        if not self._untried and self.strikes >= _STRIKES_TO_LAST:
            self._mark(disobedient=True)

    def _mark(self, *, disobedient: bool) -> None:
        charger, number = self._evse.charger, self._evse.config.number
        if disobedient != (number in charger.capabilities.disobedient):
            charger.learn(disobedient=tuple(sorted({*charger.capabilities.disobedient} ^ {number})))
