"""How much of its offer a car uses, and on which phases, judged by its charger's readings."""

import math
from collections import deque

from csms.power.evse.measured_current import IDLE_AMPS, MeasuredCurrent

# Cars take up to 14 s to begin, and a reading may be some seconds old.
START_UP_SECONDS = 20
# A judgement that no reading has borne out for this long is dropped.
_LAPSE_SECONDS = 20 * 60
# For a charger that reports only its register. At 6 A that is over 300 Wh.
_STILL_REGISTER_SECONDS = 15 * 60
_SPARE_AMPS = 2  # left above what a car uses, so that it can show that it wants more


class DemandEstimate:
    def __init__(self, monotonic: float) -> None:
        self.phases: tuple[int, ...] | None = None  # places among the EVSE's own
        self.uses_amps: float | None = None  # where that is clearly less than its offer; 0 if it takes nothing
        self.asleep = False  # it was charging when we paused it, and has not begun again
        self.has_drawn = False
        self.has_stalled = False  # it has left an offer unused while its phases were unknown
        self.declined_amps = 0.0  # the highest offer that it has left unused since it last drew
        self.estimate_time = monotonic
        self._offers: deque[tuple[float, float]] = deque([(-math.inf, 0)])  # from when, and the amps
        self._offered_since = monotonic
        self._seen_phases: tuple[int, ...] | None = None
        self._seen_low: float | None = None
        self._charging = self._interrupted = False
        self._register: tuple[float, float] | None = None  # and since when

    @property
    def idle(self) -> bool:
        return self.uses_amps == 0

    @property
    def enough_amps(self) -> float:
        return math.inf if self.uses_amps is None else math.floor(self.uses_amps) + _SPARE_AMPS

    def offered(self, amps: float, monotonic: float, *, paused: bool) -> None:
        """`amps` is the least that it may be on offer, and `paused` means that certainly nothing is."""
        before = self._offers[-1][1]
        if amps != before:
            self._offers.append((monotonic, amps))
            self._offered_since = self._offered_since if before else monotonic
        while len(self._offers) > 1 and self._offers[1][0] <= monotonic - START_UP_SECONDS:
            self._offers.popleft()
        if paused:
            self._interrupted |= self._charging
            self.phases = self._seen_phases = self._seen_low = None
            self._charging = False
        elif amps and monotonic > max(self.estimate_time, self._offered_since) + _LAPSE_SECONDS:
            self.uses_amps = None

    def offered_anew(self, monotonic: float) -> None:
        """The same limit now allows more, so the car has to start up again."""
        self._offers = deque([(-math.inf, self.steady_offer(monotonic) / 3), (monotonic, self._offers[-1][1])])
        self._seen_low = None

    def steady_offer(self, monotonic: float) -> float:
        """The least that it has had for long enough to be using it."""
        offers = [amps for since, amps in self._offers if since > monotonic - START_UP_SECONDS]
        earlier = [amps for since, amps in self._offers if since <= monotonic - START_UP_SECONDS]
        return min(offers + earlier[-1:])

    def observe(self, draw: MeasuredCurrent, monotonic: float, *, offer_is_exact: bool) -> None:
        offer = self.steady_offer(monotonic)
        self._observe_phases(draw.phases, steady=offer > 0)
        amps = draw.max_amps if draw.max_amps >= IDLE_AMPS else 0
        if amps:
            self._drawing()
        if self.uses_amps is not None and amps > self.uses_amps + 0.7:
            self.uses_amps = None
        # Cars keep a little below their limit anyway.
        if not offer or (amps and (amps >= 0.9 * offer - 1.5 or not offer_is_exact)):
            self._seen_low = None
            if offer and self.uses_amps:
                self.estimate_time = monotonic
            return
        if self.idle or self._seen_low is not None:
            self._judge(max(amps, self._seen_low or 0), monotonic)
        self._seen_low = amps

    def observe_register(self, energy_wh: float, monotonic: float) -> None:
        """It is too coarse to tell more than whether the car takes anything."""
        if self._register is None or self._register[0] != energy_wh:
            if self._register:
                self._drawing()
            self._register = energy_wh, monotonic
        elif (
            self.steady_offer(monotonic)
            and monotonic > max(self._register[1], self._offered_since) + _STILL_REGISTER_SECONDS
        ):
            self._judge(0, monotonic)

    def _observe_phases(self, phases: tuple[int, ...] | None, *, steady: bool) -> None:
        if self.phases and phases and not set(phases) <= set(self.phases):
            self.phases = None
        elif steady and phases and phases == self._seen_phases:
            self.phases = phases
        self._seen_phases = phases if steady else None

    def _drawing(self) -> None:
        self._charging, self._interrupted, self.asleep, self.has_drawn = True, False, False, True
        self.declined_amps = 0
        if self.idle:
            self.uses_amps = None

    def _judge(self, amps: float, monotonic: float) -> None:
        # Small changes are ignored, or a tapering car would be sent a limit with every reading.
        if self.uses_amps is None or not amps or amps < self.uses_amps - 1:
            self.uses_amps = amps
        self.estimate_time = monotonic
        if not amps:  # it may come back on other phases
            # An offer on its known phases was one that it could use, however small.
            self.declined_amps = max(self.declined_amps, math.inf if self.phases else self.steady_offer(monotonic))
            self.has_stalled |= self.declined_amps < math.inf
            self.phases, self._charging, self.asleep = None, False, self._interrupted
