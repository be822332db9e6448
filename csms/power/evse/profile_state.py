"""What we know about one charging profile on one EVSE."""

import math
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, NamedTuple, Self

from csms.common.rate_limit import back_off_seconds
from csms.fleet.commands import CommandOutcome, Schedule
from csms.power.model.recurrence import extend_recurrence
from csms.power.model.schedule import CLOCK_SKEW, ZERO_AMPS, amps_at, constant, from_instant, highest, lowest
from csms.power.model.time import Moment

# The longest that a car took to follow a lower limit in the WINSmartEV measurements.
FOLLOW_SECONDS = 5.06
# After this long without an answer, the others stop counting on the charger to give way.
PATIENCE_SECONDS = 3.0

_MAX_BACK_OFF_SECONDS = 120


class SentProfile(NamedTuple):
    number: int
    schedule: Schedule
    monotonic: float
    horizon: datetime


@dataclass(slots=True)
class ProfileState:
    """The charger holds `confirmed` or one of the `doubts`, and we cannot tell which."""

    confirmed: Schedule = ZERO_AMPS
    unconfirmed: dict[int, Schedule] = field(default_factory=dict)  # by the number of the order; 0 is "unknown"
    in_flight: SentProfile | None = None
    delivered: bool = False  # confirmed over the present connection, and not put in question since
    ever_confirmed: bool = False  # at any time
    state: Literal["sent", "confirmed", "refused"] = "sent"
    attempt_failed: bool = False
    cause: str = ""  # of its latest failure; it completes "the charger ..."
    refusals: int = 0  # in a row
    failures: int = 0  # since it last took a limit above 0
    retry_time: float = -math.inf
    ramp_down_until: float = -math.inf
    horizon: datetime | None = None  # that of its schedules
    _ramp_down_amps: float = 0.0

    @classmethod
    def at_most(cls, schedule: Schedule, *, ever_confirmed: bool = False) -> Self:
        return cls(unconfirmed={0: schedule}, ever_confirmed=ever_confirmed)

    def extend(self, horizon: datetime) -> None:
        if self.horizon and horizon > self.horizon:
            self.confirmed = extend_recurrence(self.confirmed, self.horizon, horizon)
            self.unconfirmed = {
                number: extend_recurrence(doubt, self.horizon, horizon) for number, doubt in self.unconfirmed.items()
            }
            self.horizon = horizon

    def max_limit(self, now: Moment) -> Schedule:
        """The most that the charger may hold, from now on."""
        return from_instant(
            highest(self.confirmed, *self.unconfirmed.values()) if self.unconfirmed else self.confirmed, now.at
        )

    def min_limit(self, now: Moment) -> Schedule:
        """The least that it may hold. Anything above this may turn out to be a raise."""
        return from_instant(
            lowest(self.confirmed, *self.unconfirmed.values()) if self.unconfirmed else self.confirmed, now.at
        )

    def amps_in_force(self, now: Moment) -> float:
        """What has surely come into force of the confirmed limit. A rise is sent late, and a clock may be slow."""
        return min(amps_at(self.confirmed, at) for at in (now.at - 2 * CLOCK_SKEW, now.at))

    def max_draw(self, now: Moment) -> Schedule:
        """The ceiling, or more while a car may still be following it down."""
        if now.monotonic >= self.ramp_down_until:
            return self.max_limit(now)
        return highest(self.max_limit(now), constant(self._ramp_down_amps))

    def responds(self, now: Moment) -> bool:
        return not self.attempt_failed and (
            self.in_flight is None or now.monotonic < self.in_flight.monotonic + PATIENCE_SECONDS
        )

    def timers(self) -> list[float]:
        """The ticks at which something above changes by itself."""
        return [
            self.ramp_down_until,
            self.retry_time,
            self.in_flight.monotonic + PATIENCE_SECONDS if self.in_flight else -math.inf,
        ]

    def send(self, sent: SentProfile) -> None:
        self.horizon = max(sent.horizon, self.horizon or sent.horizon)
        self.unconfirmed[sent.number], self.in_flight, self.state = sent.schedule, sent, "sent"

    def answered(self, sent: SentProfile, outcome: CommandOutcome, now: Moment) -> None:
        if outcome is CommandOutcome.ACCEPTED and sent.number in self.unconfirmed:
            held, drawn = amps_at(self.max_limit(now), now.at), amps_at(self.max_draw(now), now.at)
            accepted = self.unconfirmed[sent.number]
            # A charger takes calls in order, so this one has replaced all before it.
            self.unconfirmed = {number: doubt for number, doubt in self.unconfirmed.items() if number > sent.number}
            self.confirmed, self.ever_confirmed = accepted, True
            if amps_at(self.max_limit(now), now.at) < held:
                self._ramp_down_amps, self.ramp_down_until = drawn, now.monotonic + FOLLOW_SECONDS
        elif outcome in (CommandOutcome.REFUSED, CommandOutcome.NOT_SENT):
            self.unconfirmed.pop(sent.number, None)
        elif sent.number in self.unconfirmed:
            # Unanswered. Of equal doubts one is enough, or a silent charger would pile them up.
            self.unconfirmed = {n: d for n, d in self.unconfirmed.items() if n >= sent.number or d != sent.schedule}
        if self.in_flight is sent:
            self._settle(sent, outcome, now)

    def reconnected(self) -> None:
        """Some firmware forgets its profiles, so they are sent again. They still count as they were."""
        self.delivered, self.attempt_failed, self.retry_time, self.failures = False, False, -math.inf, 0
        self.in_flight = None

    def _settle(self, sent: SentProfile, outcome: CommandOutcome, now: Moment) -> None:
        self.in_flight = None
        self.attempt_failed = outcome is not CommandOutcome.ACCEPTED
        self.refusals = self.refusals + 1 if outcome is CommandOutcome.REFUSED else 0
        if self.attempt_failed:
            self.failures += 1
            self.retry_time = now.monotonic + back_off_seconds(self.failures, most=_MAX_BACK_OFF_SECONDS)
            if outcome is CommandOutcome.REFUSED:
                self.state = "refused"
            return
        self.delivered, self.state = True, "confirmed"
        # A charger that takes 0 A but no raise would otherwise make the others give way every few seconds.
        if amps_at(sent.schedule, now.at):
            self.failures = 0
