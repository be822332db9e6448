"""What is done about an EVSE that draws more than its limit.

It counts at its rating at once. Each further strike, at least `START_UP_SECONDS` later, tries another remedy:

    strikes    state        remedy
    0          COMPLIANT
    1          SUSPECT      send the same limit again; if that helps just after a pause, it surges on resuming
    2 or more  RETRYING     try each other profile format; if it draws its minimum at 0 A, it cannot pause
    3 or more  DISOBEDIENT  once no format is left, or its car has gone: it is stored as one that ignores limits

A reading within the limit makes it COMPLIANT again.
"""

import math

from csms.power.evse.demand import START_UP_SECONDS
from csms.power.evse.measured_current import IDLE_AMPS, is_within
from csms.power.evse.state import EvseState
from csms.power.model.capabilities import ProfileFormat
from csms.power.model.time import Moment

_SUSPECT, _RETRYING, _DISOBEDIENT = 1, 2, 3  # in strikes; fewer than three may be a glitch of the meter


class Enforcement:
    """Counts one EVSE's strikes, and applies the remedies."""

    def __init__(self, evse: EvseState) -> None:
        self._evse, self._remedy_time = evse, -math.inf
        self.strikes = 0
        self.just_resumed = True  # it has not been seen to charge within its limit since it was at 0 A
        self._untried: list[ProfileFormat] = []  # the last is the format that it had

    def on_new_car(self) -> None:
        """Start afresh, with the format that it had before the remedies."""
        if self._untried:
            self._evse.charger.use_format(self._untried[-1], is_dc=self._evse.config.is_dc)
        if self.strikes >= _DISOBEDIENT:
            self._mark(disobedient=True)
        self.strikes, self._untried, self.just_resumed = 0, [], True

    def judge(self, amps: float, sample_time: float, now: Moment) -> None:
        """Compare a measured current with the present limit. A car that was still ramping down is not blamed."""
        evse, allowed = self._evse, self._allowed_amps(now)
        if is_within(amps, allowed):
            if self.strikes == _SUSPECT and self.just_resumed and amps >= IDLE_AMPS:
                evse.charger.learn(resumes_gently=False)
            # Only a limit that is holding the car back shows that the charger obeys.
            if allowed <= evse.config.max_amps - 3 and (amps >= 0.8 * allowed - 1 > 0 or self.strikes):
                self._mark(disobedient=False)
                evse.charger.learn(obeys=True)
            evse.overdraw_amps, self.strikes, self._untried = 0, 0, []
            self.just_resumed = amps < IDLE_AMPS and (self.just_resumed or not allowed)
        elif self.strikes or sample_time > evse.active_profile.ramp_down_until:
            self.on_overdraw(amps, now)

    def on_overdraw(self, amps: float, now: Moment) -> None:
        """Count it at its rating or at these amps, and try the next remedy if the last has had its time."""
        allowed = self._allowed_amps(now)
        self._evse.overdraw_amps, self._evse.overdraw_time = math.ceil(amps), now.monotonic
        self.just_resumed &= allowed > 0
        if now.monotonic >= self._remedy_time + START_UP_SECONDS:
            self.strikes, self._remedy_time = self.strikes + 1, now.monotonic
            self._remedy(amps, allowed)

    def _allowed_amps(self, now: Moment) -> float:
        evse = self._evse
        return max(evse.max_offer(now), 0 if evse.charger.capabilities.pauses else evse.config.min_amps)

    def _remedy(self, amps: float, allowed: float) -> None:
        evse, charger, is_dc = self._evse, self._evse.charger, self._evse.config.is_dc
        if evse.config.number in charger.capabilities.disobedient:
            return
        evse.active_profile.needs_sending = True
        if self.strikes == _SUSPECT:
            return
        stays_at_minimum = not allowed and amps > 3 * IDLE_AMPS and is_within(amps, evse.config.min_amps)
        if stays_at_minimum and charger.learn(pauses=False):
            evse.overdraw_amps = self.strikes = 0
            return
        if self.strikes == _RETRYING:
            present, *others = charger.formats(is_dc=is_dc)
            self._untried = [*others, present]
        if self._untried:
            charger.use_format(self._untried.pop(0), is_dc=is_dc)
        if not self._untried and self.strikes >= _DISOBEDIENT:
            self._mark(disobedient=True)

    def _mark(self, *, disobedient: bool) -> None:
        charger, number = self._evse.charger, self._evse.config.number
        if disobedient != (number in charger.capabilities.disobedient):
            charger.learn(disobedient=tuple(sorted({*charger.capabilities.disobedient} ^ {number})))
