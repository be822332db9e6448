"""One visit's times to first and to full current, and its delays. No I/O.

Each interval of the visit is judged by the limit that the charger confirmed, or else by its meter, or is unknown.
"""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import Literal, NamedTuple

from pydantic import Field

from csms.common.messages import Message
from csms.operations.declare import Output
from csms.operations.fields import Number, Worded
from csms.power.priority_record.metering import CurrentSample

DelayKind = Literal["wait", "shortfall", "unknown", "no-level"]
CurrentKind = Literal["full", DelayKind]
Evidence = Literal["limit", "meter"]

# An answer takes a moment, a car follows a limit within 5.06 s, and chargers give their times in whole seconds.
TOLERANCE = timedelta(seconds=6)

_MAX_DELAYS, _MAX_CAUSES = 50, 5
_SECOND = timedelta(seconds=1)


class OfferedCurrent(NamedTuple):
    """A span in which a vehicle's offer stayed the same: a row of `emergency_offers`."""

    started_at: datetime
    ended_at: datetime
    min_amps: float  # what the charger has confirmed
    max_amps: float  # what it may hold
    full_amps: float  # all that the car can use; 0 once it is full
    state: Literal["offered", "not-taken", "level-ended"]
    reason: Message

    @property
    def kind(self) -> CurrentKind:
        """Whether the vehicle had full current, some or none, as far as the limit tells."""
        if self.state != "offered":
            return "wait" if self.state == "not-taken" else "no-level"
        return _kind(self.min_amps, self.max_amps, self.full_amps)


class EmergencyStay(NamedTuple):
    """When and where an emergency vehicle was plugged in."""

    arrived_at: datetime
    reported_at: datetime  # when the server heard of it
    left_at: datetime | None
    rated_amps: float
    is_controlled: bool
    level_came_late: bool


class DelayCause(Output):
    """One cause of a delay, and how long it held."""

    text: Worded
    seconds: Number


class Delay(Output):
    """A time in which an emergency vehicle did not have full current, or may not have had it."""

    kind: DelayKind = Field(description="In turn: no current, too little, it is not known, no emergency level then.")
    started_at: datetime
    seconds: Number
    least_amps: Number | None
    most_amps: Number | None
    by: Evidence | None
    causes: list[DelayCause] = Field(description=f"In order. Of more than {_MAX_CAUSES}, those that held longest.")

    def describe(self) -> Message:
        """Return what the vehicle had, for how long, and why."""
        shortfall = "had-only-amps" if self.least_amps == self.most_amps else "had-only-range"
        codes = {"wait": "had-no-current", "unknown": "had-unknown-current", "no-level": "had-no-level"}
        had = Message(codes.get(self.kind, shortfall), min=self.least_amps, max=self.most_amps)
        timed = [Message("delay-reason-lasted", reason=c.text, duration=duration(c.seconds)) for c in self.causes]
        reasons = timed if len(timed) > 1 else [cause.text for cause in self.causes]
        code = {"limit": "delay-by-limit", "meter": "delay-by-meter", None: "delay-unmeasured"}[self.by]
        return Message(code, had=had, duration=duration(self.seconds), reasons=reasons)


class Timing(Output):
    """How long an emergency vehicle waited for its first current, and for full current."""

    arrived_at: datetime
    left_at: datetime | None
    reported_at: datetime | None = Field(description="When the server heard of its start, if that was later.")
    first_current: Worded = Field(description="The time to it, or 'unknown', 'never' or 'not yet'.")
    first_current_seconds: Number | None = Field(description="Counted from its arrival. It may have been sooner.")
    first_current_by: Evidence | None = Field(description="What shows it: a confirmed limit, or the meter.")
    full_current: Worded
    full_current_seconds: Number | None
    full_current_by: Evidence | None
    first_drawn_seconds: Number | None = Field(description="Until its meter showed current, if it did.")
    delays: list[Delay] = Field(description=f"In order. Of more than {_MAX_DELAYS}, the longest.")

    def to_stored(self) -> dict[str, object]:
        """Return the fields for a `jsonb` column. Unlike a dump, this keeps the messages."""
        return dict(self, delays=[dict(delay, causes=[*map(dict, delay.causes)]) for delay in self.delays])


class _Interval(NamedTuple):
    started_at: datetime
    ended_at: datetime
    kind: CurrentKind
    reason: Message
    by: Evidence | None = None
    min_amps: float = 0
    max_amps: float = 0
    current_at: datetime | None = None  # by when it certainly had some


class _Reached(NamedTuple):
    message: Message
    seconds: float | None = None
    by: Evidence | None = None


def _kind(low: float, high: float, full: float) -> CurrentKind:
    return "full" if low >= full else "unknown" if high >= full else "shortfall" if high else "wait"


def visit_timing(stay: EmergencyStay, offers: Sequence[OfferedCurrent], samples: Sequence[CurrentSample]) -> Timing:
    """Work out a visit's timing. One that goes on is judged as far as its latest offer or reading."""
    heard = [stay.reported_at, *(each[-1].ended_at for each in (offers, samples) if each)]
    intervals = [*_Classifier(stay, samples).intervals(_revise_demand(offers, samples), stay.left_at or max(heard))]
    first = _reached(stay, intervals, [each for each in intervals if each.current_at])
    full = _reached(stay, intervals, [each for each in intervals if each.current_at and each.kind == "full"])
    drawn_at = next((sample.ended_at for sample in samples if sample.max_amps), None)
    if not stay.is_controlled:  # we hold nothing back, so from its first current on it takes what it likes
        intervals = [*itertools.takewhile(lambda each: not each.current_at, intervals)]
    return Timing(
        arrived_at=stay.arrived_at,
        left_at=stay.left_at,
        reported_at=stay.reported_at if _is_late(stay) else None,
        first_current=first.message,
        first_current_seconds=first.seconds,
        first_current_by=first.by,
        full_current=full.message,
        full_current_seconds=full.seconds,
        full_current_by=full.by,
        first_drawn_seconds=_seconds(drawn_at - stay.arrived_at) if drawn_at else None,
        delays=_delays(intervals),
    )


def _expected_draw(limit_amps: float) -> float:
    """Return the least that a car draws if it uses all of a limit. Cars keep a little below it."""
    return 0.9 * limit_amps - 1.5


def _revise_demand(offers: Sequence[OfferedCurrent], samples: Sequence[CurrentSample]) -> list[OfferedCurrent]:
    """Revise a shortfall in which the car took less than its offer. The controller needs readings to see that."""
    revised = [*offers]
    for index in reversed(range(len(revised) - 1)):
        offer, later = revised[index : index + 2]
        if (offer.kind, later.kind) == ("shortfall", "full") and offer.min_amps >= later.full_amps > 0:
            drawn = [each.max_amps for each in samples if offer.started_at < each.ended_at <= later.started_at]
            if drawn and max(drawn) < _expected_draw(offer.min_amps):
                revised[index] = offer._replace(full_amps=later.full_amps)
    return revised


class _Classifier:
    """Cuts a visit into intervals, each with one kind of current and one reason."""

    def __init__(self, stay: EmergencyStay, samples: Sequence[CurrentSample]) -> None:
        self._stay, self._samples = stay, samples
        self._peak_amps = max((sample.min_amps for sample in samples), default=0)
        drawing = [sample.ended_at for sample in samples if sample.max_amps]
        self._last_drawn_at = max(drawing, default=None)

    def intervals(self, offers: Sequence[OfferedCurrent], end: datetime) -> Iterator[_Interval]:
        at, before = self._stay.arrived_at, None
        for offer in offers:
            start, stop = max(at, offer.started_at), min(end, offer.ended_at)
            if start > stop:
                continue
            yield from self._without_offer(at, start, before)
            yield from self._by_offer(offer, start, stop)
            at, before = stop, offer
        yield from self._without_offer(at, end, before)

    def _by_offer(self, offer: OfferedCurrent, start: datetime, stop: datetime) -> Iterator[_Interval]:
        current_at = start if offer.min_amps and offer.full_amps else None
        by_limit = _Interval(start, stop, offer.kind, offer.reason, "limit", offer.min_amps, offer.max_amps, current_at)
        if offer.state == "not-taken":
            yield _Interval(start, stop, "wait", offer.reason, "meter")
        elif offer.kind == "unknown":
            if current_at:
                yield by_limit._replace(ended_at=start, kind="shortfall")
            yield from self._by_meter(start, stop, offer.full_amps, offer.reason)
        elif offer.state == "offered":
            yield by_limit

    def _without_offer(self, start: datetime, stop: datetime, before: OfferedCurrent | None) -> Iterator[_Interval]:
        stay = self._stay
        if before and before.state == "level-ended":
            yield _Interval(start, stop, "no-level", before.reason)
            return
        full_amps = before.full_amps if before else stay.rated_amps
        if start < stay.reported_at and _is_late(stay):
            reported_at = stop if stop < stay.reported_at + TOLERANCE else stay.reported_at
            yield from self._by_meter(start, reported_at, full_amps, Message("delay-no-contact"))
            start = reported_at
        code = "delay-no-level-yet" if stay.level_came_late and before is None else "delay-unrecorded"
        yield from self._by_meter(start, stop, full_amps, Message(code if stay.is_controlled else "delay-uncontrolled"))

    def _by_meter(self, start: datetime, stop: datetime, full_amps: float, reason: Message) -> Iterator[_Interval]:
        if self._stay.is_controlled and stop - start <= TOLERANCE:
            return
        at = start
        for sample in self._samples:
            if sample.started_at >= stop:
                break
            # A reading from after this interval says nothing about it, unless nothing was drawn all along.
            if sample.ended_at <= start or (sample.ended_at > stop and sample.max_amps and self._stay.is_controlled):
                continue
            if sample.started_at > at + TOLERANCE:
                yield _Interval(at, sample.started_at, "unknown", reason)
            since, at = max(at, sample.started_at), min(stop, sample.ended_at)
            current_at = sample.ended_at if sample.max_amps and full_amps else None
            kind = self._kind(sample, full_amps)
            yield _Interval(since, at, kind, reason, "meter", sample.min_amps, sample.max_amps, current_at)
        if stop > at + TOLERANCE:
            yield _Interval(at, stop, "unknown", reason)

    def _kind(self, sample: CurrentSample, full_amps: float) -> CurrentKind:
        if not sample.max_amps:
            may_be_full = self._last_drawn_at and sample.ended_at > self._last_drawn_at
            return "full" if not full_amps else "unknown" if may_be_full else "wait"
        if not self._stay.is_controlled:
            return "full" if sample.min_amps >= 0.9 * self._peak_amps else "shortfall"
        return _kind(sample.min_amps, sample.max_amps, _expected_draw(full_amps))


def _is_late(stay: EmergencyStay) -> bool:
    """Return whether the charger reported the start late."""
    return stay.reported_at > stay.arrived_at + TOLERANCE


def _reached(stay: EmergencyStay, intervals: list[_Interval], reaching: list[_Interval]) -> _Reached:
    """Return the time from the arrival to the first of the `reaching` intervals."""
    if not reaching:
        is_known = intervals and all(each.kind not in ("unknown", "no-level") for each in intervals)
        code = "reached-never" if stay.left_at else "reached-not-yet"
        return _Reached(Message(code if is_known else "reached-unknown"))
    found = reaching[0]
    before = intervals[: intervals.index(found)]
    if _is_late(stay) and before and all(each.by is None for each in before):  # it shows only when we began to look
        return _Reached(Message("reached-unknown"))
    seconds = _seconds((found.current_at or found.ended_at) - stay.arrived_at)
    is_exact = all(each.by == "limit" for each in (*before, found))
    time = duration(seconds) if is_exact else Message("reached-within", duration=duration(seconds))
    code = "reached-by-limit" if found.by == "limit" else "reached-by-meter"
    return _Reached(Message(code, time=time), seconds, found.by)


def _delays(intervals: list[_Interval]) -> list[Delay]:
    """Join neighbouring intervals of one kind into delays, and return the longest in order."""
    delays = []
    lasting = [each for each in intervals if each.ended_at > each.started_at]
    for (kind, by), group in itertools.groupby(lasting, lambda s: (s.kind, None if s.kind == "unknown" else s.by)):
        parts = [*group]
        if kind == "full" or (length := parts[-1].ended_at - parts[0].started_at) < _SECOND:
            continue
        reasons = Counter[Message]()
        for each in parts:
            reasons[each.reason] += round((each.ended_at - each.started_at) / timedelta(milliseconds=1))
        main = [text for rank, (text, ms) in enumerate(reasons.most_common(_MAX_CAUSES)) if ms >= 1000 or not rank]
        held = [each for each in parts if each.ended_at - each.started_at >= _SECOND] or parts
        delay = Delay(
            kind=kind,
            started_at=parts[0].started_at,
            seconds=_seconds(length),
            least_amps=round(min(each.min_amps for each in held), 1) if by else None,
            most_amps=round(max(each.max_amps for each in held), 1) if by else None,
            by=by,
            causes=[DelayCause(text=text, seconds=round(ms / 1000, 1)) for text, ms in reasons.items() if text in main],
        )
        delays.append(delay)
    return sorted(sorted(delays, key=lambda each: -each.seconds)[:_MAX_DELAYS], key=lambda each: each.started_at)


def _seconds(length: timedelta) -> float:
    return max(0.0, round(length.total_seconds(), 1))


def duration(seconds: float) -> Message | str:
    """Return a length of time in unit symbols, such as `1 min 40 s`."""
    if seconds < 10:
        return f"{seconds:g} s" if seconds >= 1 else Message("under-a-second")
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    parts = ((hours, "h"), (minutes, "min"), (0 if hours else rest, "s"))
    return " ".join(f"{amount} {unit}" for amount, unit in parts if amount)
