"""Works out when a car charged, stood idle or got no current, from its readings and statuses.

Idling may cost a fee, so a time that is in doubt never counts as idling. Times are microseconds, and energy is mWh.
"""

import itertools
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

from csms.sessions.charging_states import Span
from csms.sessions.energy.model import DEFAULT_VOLTS
from csms.tariffs.pricing.usage import HOUR, KWH, SECOND, WH, Activity, ChargingPeriod

# A full car still draws a little for its electronics. The least that one charges with is 6 A at 230 V.
_IDLE_KW, _IDLE_AMPS, _SLOWEST_KW = 0.1, 1, 1.38
# A car takes a moment to begin, and a charger's clock is not ours. A tariff's step would make much of such a moment.
_MIN_IDLING = 120 * SECOND
# A car follows a change late, and a reading may be older than its timestamp.
_SETTLING = 60 * SECOND


class UsageSample(NamedTuple):
    """A meter reading, in the units of `csms.tariffs.pricing.usage`."""

    at: int
    energy: int
    kw: float | None = None
    amps: float | None = None

    @property
    def draws(self) -> bool:
        """Whether its power or current is more than that of a full car."""
        return (self.kw or 0) >= _IDLE_KW or (self.amps or 0) >= _IDLE_AMPS


class Segment(NamedTuple):
    """The time from one reading to the next, as periods of charging, parking and pause."""

    periods: list[ChargingPeriod]
    reported_kw: float  # the higher power at its two ends

    @property
    def length(self) -> int:
        """Its length in microseconds."""
        return sum(period.length for period in self.periods)

    @property
    def mean_kw(self) -> float:
        """The mean power over the time in which the car could draw."""
        length = sum(period.length for period in self.periods if period.energy)
        return float(sum(period.energy for period in self.periods) / KWH / (length / HOUR)) if length else 0


class ChargingContext(NamedTuple):
    """What is known of a charging session beside its readings. Spans are in order of time."""

    pauses: Sequence[Span] = ()  # we gave the car nothing
    withheld: Sequence[Span] = ()  # the charger said that it gave nothing
    idle: Sequence[Span] = ()  # the charger said that the car asked for nothing
    unseen: Sequence[Span] = ()  # the charger may have been off, or paused by a limit of ours without a record
    volts: float = DEFAULT_VOLTS
    rated_kw: float = 22.08


def split_at_readings(
    span: Span, energy: int, first_register: int | None, samples: Sequence[UsageSample], context: ChargingContext
) -> list[Segment]:
    """Return segments that fill the span, and whose energy adds up to `energy`. Samples are in order of time."""
    start, end = span
    end = max(start, end)
    curve = _energy_curve([sample for sample in samples if start < sample.at <= end], energy, first_register)
    points = [*_without_coarse_steps([UsageSample(start, 0), *curve]), UsageSample(end, energy)]
    charging_from = [before.at for before, after in itertools.pairwise(points) if _is_charging(before, after)]
    context = context._replace(
        withheld=sorted([*context.pauses, *_until_it_charges(context.withheld, charging_from)]),
        idle=_until_it_charges(context.idle, charging_from),
    )
    segments = []
    for before, after in itertools.pairwise(points):
        periods = _without_unseen_idling(before.at, _periods_between(before, after, context), context.unseen)
        segments.append(Segment([*periods], max(before.kw or 0, after.kw or 0)))
    return segments


def billed_periods(segments: Sequence[Segment]) -> list[ChargingPeriod]:
    """Return the periods to price: those of the segments, where a very short time of idling does not count as such."""
    return [*_without_brief_idling([period for segment in segments for period in segment.periods])]


def _is_charging(before: UsageSample, after: UsageSample) -> bool:
    return after.at > before.at and (after.energy - before.energy) / KWH / ((after.at - before.at) / HOUR) >= 1


def _until_it_charges(spans: Sequence[Span], charging_from: list[int]) -> list[Span]:
    """Cut each span short where the meter shows the car charging, since the status that ended it may be lost."""
    found = []
    for began, ended in spans:
        index = bisect_left(charging_from, began + _SETTLING)
        found.append((began, min([ended, *charging_from[index : index + 1]])))
    return found


def _without_unseen_idling(start: int, found: list[ChargingPeriod], unseen: Sequence[Span]) -> Iterator[ChargingPeriod]:
    """Count idling as a pause wherever the charger may have been off or paused without our seeing it."""
    for period in found:
        end = start + period.length
        if period.activity != "parking" or not any(began < end and start < ended for began, ended in unseen):
            yield period
        else:
            for length, is_unseen in _pieces(start, end, unseen):
                part = period._replace(length=length, energy=Fraction(period.energy * length, period.length))
                yield part._replace(activity="paused") if is_unseen else part
        start = end


def _without_brief_idling(found: list[ChargingPeriod]) -> Iterator[ChargingPeriod]:
    runs = [[*run] for _, run in itertools.groupby(found, key=lambda period: period.activity)]
    for index, run in enumerate(runs):
        if run[0].activity == "parking" and sum(period.length for period in run) < _MIN_IDLING:
            beside = {other[0].activity for other in runs[max(0, index - 1) : index + 2]}
            run = [period._replace(activity="paused" if "paused" in beside else "charging") for period in run]
        yield from run


def _energy_curve(samples: Sequence[UsageSample], energy: int, first_register: int | None) -> list[UsageSample]:
    """Return the energy so far at each reading that fits. Some firmware counts from 0, or in another series."""

    def counted_from(base: int) -> list[UsageSample]:
        kept, reached = [], 0
        for at, register, kw, amps in samples:
            if reached <= register - base <= energy + WH:  # the ends are whole watt-hours
                reached = min(register - base, energy)
                kept.append(UsageSample(at, reached, kw, amps))
        return kept

    bases = [base for base in (first_register, 0) if base is not None]
    curve = max(map(counted_from, bases), key=len)
    if not curve and samples:
        curve = counted_from(samples[0].energy)[1:]
    # A register that never moved, though energy was delivered, says nothing of when.
    return [] if energy and not any(sample.energy for sample in curve) else curve


def _without_coarse_steps(curve: list[UsageSample]) -> list[UsageSample]:
    """Drop the repeats of a meter that counts in whole kWh or tenths, and so stands still while the car charges."""
    step = next((step for step in (KWH, KWH // 10) if all(sample.energy % step == 0 for sample in curve)), WH)
    longest = step / KWH / _SLOWEST_KW * HOUR
    kept = []
    for _, alike in itertools.groupby(curve, key=lambda sample: sample.energy):
        run = [*alike]
        kept += run if run[-1].at - run[0].at > longest or run[-1] is curve[-1] else run[:1]
    return kept


def _periods_between(before: UsageSample, after: UsageSample, context: ChargingContext) -> list[ChargingPeriod]:
    """Return the periods between two readings, with the energy spread over the time in which the car could draw."""
    energy, whole = after.energy - before.energy, after.at - before.at
    if not whole:
        return [ChargingPeriod("charging", 0, energy)]
    # The meter may prove a status wrong. Then the charger's "idle" is dropped first, and next its "withheld".
    for paused, idle in [(context.withheld, context.idle), (context.withheld, ()), (context.pauses, ())]:
        pieces = [*_activities(before.at, after.at, paused, idle)]
        free = sum(length for length, activity in pieces if activity == "charging")
        if energy <= context.rated_kw * KWH * (free + _SETTLING) / HOUR:
            break
    if not free:
        return [ChargingPeriod(activity, length, Fraction(energy * length, whole)) for length, activity in pieces]
    kw = energy / KWH / (free / HOUR)
    is_charging = kw >= _IDLE_KW or (before.draws and after.draws)
    amps = max(before.amps or 0, after.amps or 0) or kw * 1000 / context.volts

    def with_energy(length: int) -> ChargingPeriod:
        share = energy if length == free else Fraction(energy * length, free)
        return ChargingPeriod("charging" if is_charging else "parking", length, share, kw, amps if is_charging else 0)

    return [with_energy(length) if kind == "charging" else ChargingPeriod(kind, length) for length, kind in pieces]


def _activities(start: int, end: int, paused: Sequence[Span], idle: Sequence[Span]) -> Iterator[tuple[int, Activity]]:
    """Yield the lengths of time that were paused, idle, or left for charging, in order."""
    for length, is_paused in _pieces(start, end, paused):
        if is_paused:
            yield length, "paused"
        else:
            for part, is_idle in _pieces(start, start + length, idle):
                yield part, "parking" if is_idle else "charging"
        start += length


def _pieces(start: int, end: int, spans: Sequence[Span]) -> Iterator[tuple[int, bool]]:
    """Yield the lengths of time from the start to the end, each with whether it lies in one of the spans."""
    at = start
    for began, ended in spans:
        if max(began, at) < min(ended, end):
            if began > at:
                yield began - at, False
            yield min(ended, end) - max(began, at), True
            at = min(ended, end)
    if at < end:
        yield end - at, False
