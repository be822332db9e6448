"""What we know about one charging profile on one EVSE."""

import math
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, NamedTuple, Self

from csms.common.rate_limit import back_off_seconds
from csms.fleet.commands import CommandOutcome, Schedule
from csms.power.model.recurrence import extended
from csms.power.model.schedule import CLOCK_SKEW, NOTHING, amps_at, constant, highest, lowest, since
from csms.power.model.time import Moment

# The longest that a car took to follow a lower limit in the WINSmartEV measurements.
FOLLOW_SECONDS = 5.06
# After this long without an answer, the others stop counting on the charger to give way.
PATIENCE_SECONDS = 3.0

_MAX_BACK_OFF_SECONDS = 120


class SentProfile(NamedTuple):
    number: int
    schedule: Schedule
    tick: float
    horizon: datetime


@dataclass(slots=True)
class ProfileState:
    """The charger holds `confirmed` or one of the `doubts`, and we cannot tell which."""

    confirmed: Schedule = NOTHING
    doubts: dict[int, Schedule] = field(default_factory=dict)  # by the number of the order; 0 is "unknown"
    awaited: SentProfile | None = None
    delivered: bool = False  # confirmed over the present connection, and not put in question since
    was_confirmed: bool = False  # at any time
    state: Literal["sent", "confirmed", "refused"] = "sent"
    failing: bool = False
    cause: str = ""  # of its latest failure; it completes "the charger ..."
    refusals: int = 0  # in a row
    failures: int = 0  # since it last took a limit above 0
    retry_tick: float = -math.inf
    falling_until: float = -math.inf
    horizon: datetime | None = None  # that of its schedules
    _falling_from: float = 0.0

    @classmethod
    def at_most(cls, schedule: Schedule, *, was_confirmed: bool = False) -> Self:
        return cls(doubts={0: schedule}, was_confirmed=was_confirmed)

    def extend(self, horizon: datetime) -> None:
        if self.horizon and horizon > self.horizon:
            self.confirmed = extended(self.confirmed, self.horizon, horizon)
            self.doubts = {number: extended(doubt, self.horizon, horizon) for number, doubt in self.doubts.items()}
            self.horizon = horizon

    def ceiling(self, now: Moment) -> Schedule:
        """The most that the charger may hold, from now on."""
        return since(highest(self.confirmed, *self.doubts.values()) if self.doubts else self.confirmed, now.at)

    def floor(self, now: Moment) -> Schedule:
        """The least that it may hold. Anything above this may turn out to be a raise."""
        return since(lowest(self.confirmed, *self.doubts.values()) if self.doubts else self.confirmed, now.at)

    def risen_amps(self, now: Moment) -> float:
        """What has surely come into force of the confirmed limit. A rise is sent late, and a clock may be slow."""
        return min(amps_at(self.confirmed, at) for at in (now.at - 2 * CLOCK_SKEW, now.at))

    def bound(self, now: Moment) -> Schedule:
        """The ceiling, or more while a car may still be following it down."""
        if now.tick >= self.falling_until:
            return self.ceiling(now)
        return highest(self.ceiling(now), constant(self._falling_from))

    def responds(self, now: Moment) -> bool:
        return not self.failing and (self.awaited is None or now.tick < self.awaited.tick + PATIENCE_SECONDS)

    def timers(self) -> list[float]:
        """The ticks at which something above changes by itself."""
        return [
            self.falling_until,
            self.retry_tick,
            self.awaited.tick + PATIENCE_SECONDS if self.awaited else -math.inf,
        ]

    def send(self, sent: SentProfile) -> None:
        self.horizon = max(sent.horizon, self.horizon or sent.horizon)
        self.doubts[sent.number], self.awaited, self.state = sent.schedule, sent, "sent"

    def answered(self, sent: SentProfile, outcome: CommandOutcome, now: Moment) -> None:
        if outcome is CommandOutcome.ACCEPTED and sent.number in self.doubts:
            held, drawn = amps_at(self.ceiling(now), now.at), amps_at(self.bound(now), now.at)
            accepted = self.doubts[sent.number]
            # A charger takes calls in order, so this one has replaced all before it.
            self.doubts = {number: doubt for number, doubt in self.doubts.items() if number > sent.number}
            self.confirmed, self.was_confirmed = accepted, True
            if amps_at(self.ceiling(now), now.at) < held:
                self._falling_from, self.falling_until = drawn, now.tick + FOLLOW_SECONDS
        elif outcome in (CommandOutcome.REFUSED, CommandOutcome.NOT_SENT):
            self.doubts.pop(sent.number, None)
        elif sent.number in self.doubts:
            # Unanswered. Of equal doubts one is enough, or a silent charger would pile them up.
            self.doubts = {n: d for n, d in self.doubts.items() if n >= sent.number or d != sent.schedule}
        if self.awaited is sent:
            self._settle(sent, outcome, now)

    def reconnected(self) -> None:
        """Some firmware forgets its profiles, so they are sent again. They still count as they were."""
        self.delivered, self.failing, self.retry_tick, self.failures = False, False, -math.inf, 0
        self.awaited = None

    def _settle(self, sent: SentProfile, outcome: CommandOutcome, now: Moment) -> None:
        self.awaited = None
        self.failing = outcome is not CommandOutcome.ACCEPTED
        self.refusals = self.refusals + 1 if outcome is CommandOutcome.REFUSED else 0
        if self.failing:
            self.failures += 1
            self.retry_tick = now.tick + back_off_seconds(self.failures, most=_MAX_BACK_OFF_SECONDS)
            if outcome is CommandOutcome.REFUSED:
                self.state = "refused"
            return
        self.delivered, self.state = True, "confirmed"
        # A charger that takes 0 A but no raise would otherwise make the others give way every few seconds.
        if amps_at(sent.schedule, now.at):
            self.failures = 0
