"""Which limits may be installed under one charging profile of one EVSE.

A charger may apply a limit without answering, so several can be possible at once. Each goes through these states:

    send()           accepted               a lower limit is accepted             FOLLOW_SECONDS later
    -----> IN FLIGHT --------> CONFIRMED ----------------------------> RAMPING DOWN ------------------> gone
            |   |                                                         ^
            |   | no answer, or the connection is lost                    |
            |   +--------------------------> UNANSWERED ------------------+
            |                                             a later, lower limit is accepted
            | refused, or never sent
            +-----> gone

- IN FLIGHT and UNANSWERED limits are in `unconfirmed`. The charger holds one of them or `confirmed`.
- After a restart or a reboot we know only an upper bound. It is filed under `UNKNOWN`, and counts as UNANSWERED.
- A RAMPING DOWN limit is no longer installed, but the car may not have followed yet. A limit that is replaced by an
  equal or higher one is gone at once.

From these follow three schedules, with `min_limit <= max_limit <= max_draw`. The fuse rule counts `max_draw`.
"""

import math
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, NamedTuple

from csms.common.messages import Message
from csms.common.rate_limit import back_off_seconds
from csms.fleet.commands import CommandOutcome, Schedule
from csms.power.model.recurrence import extend_recurrence
from csms.power.model.schedule import CLOCK_SKEW, ZERO_AMPS, amps_at, constant, from_instant, highest, lowest
from csms.power.model.time import Moment

FOLLOW_SECONDS = 5.06  # the longest that a car took to follow a lower limit in the WINSmartEV measurements
PATIENCE_SECONDS = 3.0  # after this long without an answer, we stop counting on the charger to give way
UNKNOWN = 0  # in place of a sequence number, for a limit that we know only by its upper bound

_MAX_BACK_OFF_SECONDS = 120


class SentProfile(NamedTuple):
    """A limit as it was sent."""

    number: int  # its sequence number, from 1
    schedule: Schedule
    time: float
    horizon: datetime


@dataclass(slots=True)
class ProfileState:
    """The limits that may be installed under one profile, and how the attempts to set them have gone."""

    # What may be installed.
    unconfirmed: dict[int, Schedule] = field(default_factory=dict)  # by sequence number
    horizon: datetime | None = None  # up to which its schedules are worked out
    confirmed: Schedule = ZERO_AMPS
    ever_confirmed: bool = False
    ramp_down_until: float = -math.inf
    _ramp_down_amps: float = 0.0
    # How sending goes.
    in_flight: SentProfile | None = None  # the latest, until it is answered
    needs_sending: bool = True  # even if the limit is unchanged: the charger may have lost it
    attempt_failed: bool = False  # the latest on this connection was refused, unanswered or not sent
    failure_reason: Message | None = None  # the `CommandResult`'s; it completes "the charger ..."
    refusals: int = 0  # in a row
    failures: int = 0  # since it last accepted a limit above 0 A; they lengthen the back-off
    retry_time: float = -math.inf
    last_event: Literal["sent", "confirmed", "refused"] = "sent"  # for the database; no step depends on it

    def min_limit(self, now: Moment) -> Schedule:
        """Return the lowest limit that may be installed. Anything above it may turn out to be a raise."""
        limit = lowest(self.confirmed, *self.unconfirmed.values()) if self.unconfirmed else self.confirmed
        return from_instant(limit, now.at)

    def max_limit(self, now: Moment) -> Schedule:
        """Return the highest limit that may be installed."""
        limit = highest(self.confirmed, *self.unconfirmed.values()) if self.unconfirmed else self.confirmed
        return from_instant(limit, now.at)

    def max_draw(self, now: Moment) -> Schedule:
        """Return the most that an obedient car may draw: `max_limit`, or more while it is still ramping down."""
        if now.monotonic >= self.ramp_down_until:
            return self.max_limit(now)
        return highest(self.max_limit(now), constant(self._ramp_down_amps))

    def settled_state(self, now: Moment) -> tuple[object, ...]:
        """Return all that its schedules and its stored row depend on, while no limit is unconfirmed."""
        return self.confirmed, self.last_event, now.monotonic < self.ramp_down_until and self._ramp_down_amps

    def amps_in_force(self, now: Moment) -> float:
        """Return what surely applies of the confirmed limit. A timed rise is sent late, and a clock may be slow."""
        return min(amps_at(self.confirmed, at) for at in (now.at - 2 * CLOCK_SKEW, now.at))

    def responds(self, now: Moment) -> bool:
        """Tell whether the charger accepted the latest limit, or still has time to."""
        is_overdue = self.in_flight is not None and now.monotonic >= self.in_flight.time + PATIENCE_SECONDS
        return not (self.attempt_failed or is_overdue)

    def timers(self) -> list[float]:
        """Return the monotonic times at which this state changes by itself."""
        overdue_time = self.in_flight.time + PATIENCE_SECONDS if self.in_flight else -math.inf
        return [self.ramp_down_until, self.retry_time, overdue_time]

    def extend(self, horizon: datetime) -> None:
        """Carry its daily schedules on to a later horizon."""
        if self.horizon and horizon > self.horizon:
            self.confirmed = extend_recurrence(self.confirmed, self.horizon, horizon)
            self.unconfirmed = {n: extend_recurrence(s, self.horizon, horizon) for n, s in self.unconfirmed.items()}
            self.horizon = horizon

    def send(self, sent: SentProfile) -> None:
        """Count a limit as possibly installed from now on."""
        self.horizon = max(sent.horizon, self.horizon or sent.horizon)
        self.unconfirmed[sent.number], self.in_flight, self.last_event = sent.schedule, sent, "sent"

    def on_answer(self, sent: SentProfile, outcome: CommandOutcome, now: Moment) -> None:
        """Move a sent limit to its next state. A later limit may have overtaken it."""
        if outcome is CommandOutcome.ACCEPTED and sent.number in self.unconfirmed:
            self._confirm(sent.number, now)
        elif outcome in (CommandOutcome.REFUSED, CommandOutcome.NOT_SENT):
            self.unconfirmed.pop(sent.number, None)
        elif sent.number in self.unconfirmed:
            # Unanswered. Drop older limits with the same schedule, so that retries do not grow this dict.
            self.unconfirmed = {n: s for n, s in self.unconfirmed.items() if n >= sent.number or s != sent.schedule}
        if self.in_flight is sent:
            self._end_attempt(sent, outcome, now)

    def on_reconnect(self) -> None:
        """Have the limit sent again at once, since some firmware forgets it. The old limits still count."""
        self.needs_sending, self.attempt_failed, self.in_flight = True, False, None
        self.retry_time, self.failures = -math.inf, 0

    def _confirm(self, number: int, now: Moment) -> None:
        old_limit, old_draw = amps_at(self.max_limit(now), now.at), amps_at(self.max_draw(now), now.at)
        self.confirmed, self.ever_confirmed = self.unconfirmed[number], True
        # A charger takes calls in order, so this one has replaced all before it.
        self.unconfirmed = {n: schedule for n, schedule in self.unconfirmed.items() if n > number}
        if amps_at(self.max_limit(now), now.at) < old_limit:
            self._ramp_down_amps, self.ramp_down_until = old_draw, now.monotonic + FOLLOW_SECONDS

    def _end_attempt(self, sent: SentProfile, outcome: CommandOutcome, now: Moment) -> None:
        self.in_flight, self.attempt_failed = None, outcome is not CommandOutcome.ACCEPTED
        self.refusals = self.refusals + 1 if outcome is CommandOutcome.REFUSED else 0
        if self.attempt_failed:
            self.failures += 1
            self.retry_time = now.monotonic + back_off_seconds(self.failures, max_seconds=_MAX_BACK_OFF_SECONDS)
            if outcome is CommandOutcome.REFUSED:
                self.last_event = "refused"
            return
        self.needs_sending, self.last_event = False, "confirmed"
        # A charger that takes 0 A but no raise would otherwise make the others give way every few seconds.
        if amps_at(sent.schedule, now.at):
            self.failures = 0
