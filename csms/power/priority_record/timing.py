"""One visit's times to first and to full current, and its delays. No I/O.

Each stretch of it is judged by the limit that the charger confirmed, else by its meter, else is unknown.
"""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import Literal, NamedTuple

from pydantic import Field

from csms.operations.declare import Output
from csms.operations.fields import Number
from csms.power.priority_record.metering import CurrentSample

Kind = Literal["full", "wait", "shortfall", "unknown", "no-level"]
Basis = Literal["limit", "meter"]

# An answer takes a moment, a car follows a limit within 5.06 s, and chargers give their times in whole seconds.
BRIEF = timedelta(seconds=6)

_MAX_DELAYS, _MAX_CAUSES = 50, 5
_SECOND = timedelta(seconds=1)


class OfferedCurrent(NamedTuple):
    """A row of `emergency_offers`."""

    started_at: datetime
    ended_at: datetime
    least_amps: float
    most_amps: float
    full_amps: float
    state: Literal["offered", "not-taken", "level-ended"]
    cause: str

    @property
    def kind(self) -> Kind:
        if self.state != "offered":
            return "wait" if self.state == "not-taken" else "no-level"
        return _kind(self.least_amps, self.most_amps, self.full_amps)


class EmergencyStay(NamedTuple):
    arrived_at: datetime
    reported_at: datetime
    left_at: datetime | None
    rated_amps: float
    steered: bool
    level_came_late: bool


class DelayCause(Output):
    text: str
    seconds: Number


class Delay(Output):
    kind: Literal["wait", "shortfall", "unknown", "no-level"] = Field(
        description="No current; less than full current; neither limit nor meter tells; not an emergency vehicle then."
    )
    started_at: datetime
    seconds: Number
    least_amps: Number | None
    most_amps: Number | None
    by: Basis | None
    causes: list[DelayCause] = Field(description=f"In order. Of more than {_MAX_CAUSES}, those that held longest.")


class Timing(Output):
    arrived_at: datetime
    left_at: datetime | None
    reported_at: datetime | None = Field(description="When the server heard of its start, if that was later.")
    first_current: str = Field(description="The time to it in words, or 'unknown', 'never' or 'not yet'.")
    first_current_seconds: Number | None = Field(description="From its arrival, at the most.")
    first_current_by: Basis | None = Field(description="The limit that the charger confirmed, or its meter.")
    full_current: str
    full_current_seconds: Number | None
    full_current_by: Basis | None
    first_drawn_seconds: Number | None = Field(description="Until its meter showed current, if it did.")
    delays: list[Delay] = Field(description=f"In order. Of more than {_MAX_DELAYS}, the longest.")


class _Stretch(NamedTuple):
    started_at: datetime
    ended_at: datetime
    kind: Kind
    cause: str
    by: Basis | None = None
    least_amps: float = 0
    most_amps: float = 0
    current_at: datetime | None = None  # by when it certainly had some


def _kind(least: float, most: float, full: float) -> Kind:
    return "full" if least >= full else "unknown" if most >= full else "shortfall" if most else "wait"


def timing(stay: EmergencyStay, offers: Sequence[OfferedCurrent], samples: Sequence[CurrentSample]) -> Timing:
    """A visit that goes on is judged as far as its latest offer or reading."""
    heard = [stay.reported_at, *(each[-1].ended_at for each in (offers, samples) if each)]
    stretches = [*_Judge(stay, samples).stretches(_with_hindsight(offers, samples), stay.left_at or max(heard))]
    first = _reached(stay, stretches, [each for each in stretches if each.current_at])
    full = _reached(stay, stretches, [each for each in stretches if each.current_at and each.kind == "full"])
    drawn_at = next((sample.ended_at for sample in samples if sample.most_amps), None)
    if not stay.steered:  # we hold nothing back, so from its first current on it takes what it likes
        stretches = [*itertools.takewhile(lambda each: not each.current_at, stretches)]
    return Timing(
        arrived_at=stay.arrived_at,
        left_at=stay.left_at,
        reported_at=stay.reported_at if _is_late(stay) else None,
        first_current=first[0],
        first_current_seconds=first[1],
        first_current_by=first[2],
        full_current=full[0],
        full_current_seconds=full[1],
        full_current_by=full[2],
        first_drawn_seconds=_seconds(drawn_at - stay.arrived_at) if drawn_at else None,
        delays=_delays(stretches),
    )


def _drawn_under(limit_amps: float) -> float:
    """Cars keep a little below their limit."""
    return 0.9 * limit_amps - 1.5


def _with_hindsight(offers: Sequence[OfferedCurrent], samples: Sequence[CurrentSample]) -> list[OfferedCurrent]:
    """It takes some readings to see that a car wants less than its offer. It was not short of current until then."""
    revised = [*offers]
    for place in reversed(range(len(revised) - 1)):
        offer, later = revised[place : place + 2]
        if (offer.kind, later.kind) == ("shortfall", "full") and offer.least_amps >= later.full_amps > 0:
            drawn = [each.most_amps for each in samples if offer.started_at < each.ended_at <= later.started_at]
            if drawn and max(drawn) < _drawn_under(offer.least_amps):
                revised[place] = offer._replace(full_amps=later.full_amps)
    return revised


class _Judge:
    def __init__(self, stay: EmergencyStay, samples: Sequence[CurrentSample]) -> None:
        self._stay, self._samples = stay, samples
        self._peak_amps = max((sample.least_amps for sample in samples), default=0)
        drawing = [sample.ended_at for sample in samples if sample.most_amps]
        self._last_drawn_at = max(drawing, default=None)

    def stretches(self, offers: Sequence[OfferedCurrent], end: datetime) -> Iterator[_Stretch]:
        at, before = self._stay.arrived_at, None
        for offer in offers:
            start, stop = max(at, offer.started_at), min(end, offer.ended_at)
            if start > stop:
                continue
            yield from self._unrecorded(at, start, before)
            yield from self._offered(offer, start, stop)
            at, before = stop, offer
        yield from self._unrecorded(at, end, before)

    def _offered(self, offer: OfferedCurrent, start: datetime, stop: datetime) -> Iterator[_Stretch]:
        current_at = start if offer.least_amps and offer.full_amps else None
        if offer.state == "not-taken":
            yield _Stretch(start, stop, "wait", offer.cause, "meter")
        elif offer.kind == "unknown":
            if current_at:
                yield _Stretch(start, start, "shortfall", offer.cause, "limit", *offer[2:4], current_at)
            yield from self._metered(start, stop, offer.full_amps, offer.cause)
        elif offer.state == "offered":
            yield _Stretch(start, stop, offer.kind, offer.cause, "limit", *offer[2:4], current_at)

    def _unrecorded(self, start: datetime, stop: datetime, before: OfferedCurrent | None) -> Iterator[_Stretch]:
        stay = self._stay
        if before and before.state == "level-ended":
            yield _Stretch(start, stop, "no-level", before.cause)
            return
        full_amps = before.full_amps if before else stay.rated_amps
        if start < stay.reported_at and _is_late(stay):
            reported_at = stop if stop < stay.reported_at + BRIEF else stay.reported_at
            yield from self._metered(start, reported_at, full_amps, "the charger had no contact with the server")
            start = reported_at
        if not stay.steered:
            cause = "we set no limits on this charger"
        elif stay.level_came_late and before is None:
            cause = "it had no emergency level yet"
        else:
            cause = "no limits were recorded, as when the server is down"
        yield from self._metered(start, stop, full_amps, cause)

    def _metered(self, start: datetime, stop: datetime, full_amps: float, cause: str) -> Iterator[_Stretch]:
        if self._stay.steered and stop - start <= BRIEF:
            return
        at = start
        for sample in self._samples:
            if sample.started_at >= stop:
                break
            # A reading from after this stretch says nothing about it, unless nothing was drawn all along.
            if sample.ended_at <= start or (sample.ended_at > stop and sample.most_amps and self._stay.steered):
                continue
            if sample.started_at > at + BRIEF:
                yield _Stretch(at, sample.started_at, "unknown", cause)
            since, at = max(at, sample.started_at), min(stop, sample.ended_at)
            current_at = sample.ended_at if sample.most_amps and full_amps else None
            yield _Stretch(since, at, self._kind(sample, full_amps), cause, "meter", *sample[2:], current_at)
        if stop > at + BRIEF:
            yield _Stretch(at, stop, "unknown", cause)

    def _kind(self, sample: CurrentSample, full_amps: float) -> Kind:
        if not sample.most_amps:
            may_be_full = self._last_drawn_at and sample.ended_at > self._last_drawn_at
            return "full" if not full_amps else "unknown" if may_be_full else "wait"
        if not self._stay.steered:
            return "full" if sample.least_amps >= 0.9 * self._peak_amps else "shortfall"
        return _kind(sample.least_amps, sample.most_amps, _drawn_under(full_amps))


def _is_late(stay: EmergencyStay) -> bool:
    return stay.reported_at > stay.arrived_at + BRIEF


def _reached(
    stay: EmergencyStay, stretches: list[_Stretch], reaching: list[_Stretch]
) -> tuple[str, float | None, Basis | None]:
    """In words, in seconds, and by what."""
    if not reaching:
        is_known = stretches and all(each.kind not in ("unknown", "no-level") for each in stretches)
        return "unknown" if not is_known else "never" if stay.left_at else "not yet", None, None
    found = reaching[0]
    before = stretches[: stretches.index(found)]
    if _is_late(stay) and before and all(each.by is None for each in before):  # it shows only when we began to look
        return "unknown", None, None
    seconds = _seconds((found.current_at or found.ended_at) - stay.arrived_at)
    is_exact = all(each.by == "limit" for each in (*before, found))
    return f"{'' if is_exact else 'within '}{duration(seconds)}, by {found.by}", seconds, found.by


def _delays(stretches: list[_Stretch]) -> list[Delay]:
    delays = []
    lasting = [each for each in stretches if each.ended_at > each.started_at]
    for (kind, by), group in itertools.groupby(lasting, lambda s: (s.kind, None if s.kind == "unknown" else s.by)):
        some = [*group]
        if kind == "full" or (length := some[-1].ended_at - some[0].started_at) < _SECOND:
            continue
        causes = Counter[str]()
        for each in some:
            causes[each.cause] += round((each.ended_at - each.started_at) / timedelta(milliseconds=1))
        main = [text for place, (text, ms) in enumerate(causes.most_common(_MAX_CAUSES)) if ms >= 1000 or not place]
        held = [each for each in some if each.ended_at - each.started_at >= _SECOND] or some
        delays.append(
            Delay(
                kind=kind,
                started_at=some[0].started_at,
                seconds=_seconds(length),
                least_amps=round(min(each.least_amps for each in held), 1) if by else None,
                most_amps=round(max(each.most_amps for each in held), 1) if by else None,
                by=by,
                causes=[
                    DelayCause(text=text, seconds=round(ms / 1000, 1)) for text, ms in causes.items() if text in main
                ],
            )
        )
    return sorted(sorted(delays, key=lambda each: -each.seconds)[:_MAX_DELAYS], key=lambda each: each.started_at)


def _seconds(length: timedelta) -> float:
    return max(0.0, round(length.total_seconds(), 1))


def duration(seconds: float) -> str:
    if seconds < 10:
        return f"{seconds:g} s" if seconds >= 1 else "under 1 s"
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    parts = ((hours, "h"), (minutes, "min"), (0 if hours else rest, "s"))
    return " ".join(f"{amount} {unit}" for amount, unit in parts if amount)
