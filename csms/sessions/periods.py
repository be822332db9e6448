"""When a car charged, stood idle or was paused by us, judged from its readings. What is in doubt is never idling."""

import itertools
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

from csms.tariffs.usage import HOUR, KWH, SECOND, WH, Period

# A full car still draws a little for its electronics. The least that one charges with is 6 A at 230 V.
_IDLE_KW, _IDLE_AMPS, _SLOWEST_KW = 0.1, 1, 1.38
# A car takes a moment to begin, and a charger's clock is not ours. A tariff's step would make much of such a moment.
_SHORTEST_IDLING = 120 * SECOND


class Sample(NamedTuple):
    """In the units of `tariffs.usage`."""

    at: int
    energy: int
    kw: float | None = None
    amps: float | None = None

    @property
    def draws(self) -> bool:
        return (self.kw or 0) >= _IDLE_KW or (self.amps or 0) >= _IDLE_AMPS


Span = tuple[int, int]


def periods(
    span: Span,
    energy: int,
    first_register: int | None,
    samples: Sequence[Sample],
    pauses: Sequence[Span],
    volts: float,
    unseen: Sequence[Span] = (),
) -> list[Period]:
    """They fill the span, and their energy adds up to `energy`. Samples and spans are in order of time.

    While a car was `unseen`, a limit of ours may have paused it without a record.
    """
    start, end = span[0], max(span)
    curve = _curve([sample for sample in samples if start < sample.at <= end], energy, first_register)
    points = [*_without_coarse_steps([Sample(start, 0), *curve]), Sample(end, energy)]
    found = [period for pair in itertools.pairwise(points) for period in _between(*pair, pauses, volts)]
    return [*_without_brief_idling([*_without_unseen_idling(start, found, unseen)])]


def _without_unseen_idling(start: int, found: list[Period], unseen: Sequence[Span]) -> Iterator[Period]:
    for period in found:
        end = start + period.length
        if period.activity != "parking" or not any(began < end and start < ended for began, ended in unseen):
            yield period
        else:
            for length, is_unseen in _pieces(start, end, unseen):
                part = period._replace(length=length, energy=Fraction(period.energy * length, period.length))
                yield part._replace(activity="paused") if is_unseen else part
        start = end


def _without_brief_idling(found: list[Period]) -> Iterator[Period]:
    runs = [[*run] for _, run in itertools.groupby(found, key=lambda period: period.activity)]
    for place, run in enumerate(runs):
        if run[0].activity == "parking" and sum(period.length for period in run) < _SHORTEST_IDLING:
            beside = {other[0].activity for other in runs[max(0, place - 1) : place + 2]}
            run = [period._replace(activity="paused" if "paused" in beside else "charging") for period in run]
        yield from run


def _curve(samples: Sequence[Sample], energy: int, first_register: int | None) -> list[Sample]:
    """The energy so far at each reading that fits. Some firmware counts its readings from 0, or in another series."""

    def counted_from(base: int) -> list[Sample]:
        kept, reached = [], 0
        for at, register, kw, amps in samples:
            if reached <= register - base <= energy + WH:  # the ends are whole watt-hours
                reached = min(register - base, energy)
                kept.append(Sample(at, reached, kw, amps))
        return kept

    bases = [base for base in (first_register, 0) if base is not None]
    curve = max(map(counted_from, bases), key=len)
    if not curve and samples:
        curve = counted_from(samples[0].energy)[1:]
    # A register that never moved, though energy was delivered, says nothing of when.
    return [] if energy and not any(sample.energy for sample in curve) else curve


def _without_coarse_steps(curve: list[Sample]) -> list[Sample]:
    """A meter that counts in whole kWh, or tenths, stands still for a while as the car charges."""
    step = next((step for step in (KWH, KWH // 10) if all(sample.energy % step == 0 for sample in curve)), WH)
    longest = step / KWH / _SLOWEST_KW * HOUR
    kept = []
    for _, alike in itertools.groupby(curve, key=lambda sample: sample.energy):
        run = [*alike]
        kept += run if run[-1].at - run[0].at > longest or run[-1] is curve[-1] else run[:1]
    return kept


def _between(before: Sample, after: Sample, pauses: Sequence[Span], volts: float) -> Iterator[Period]:
    """The energy is spread evenly over the time for which we did not pause the car."""
    pieces, energy = [*_pieces(before.at, after.at, pauses)], after.energy - before.energy
    free = sum(length for length, paused in pieces if not paused)
    if not free:
        yield Period("paused" if pieces else "charging", after.at - before.at, energy)
        return
    kw = energy / KWH / (free / HOUR)
    charging = kw >= _IDLE_KW or (before.draws and after.draws)
    amps = max(before.amps or 0, after.amps or 0) or kw * 1000 / volts
    for length, paused in pieces:
        if paused:
            yield Period("paused", length)
        else:
            share = energy if length == free else Fraction(energy * length, free)
            yield Period("charging" if charging else "parking", length, share, kw, amps if charging else 0)


def _pieces(start: int, end: int, pauses: Sequence[Span]) -> Iterator[tuple[int, bool]]:
    at = start
    for began, ended in pauses:
        if max(began, at) < min(ended, end):
            if began > at:
                yield began - at, False
            yield min(ended, end) - max(began, at), True
            at = min(ended, end)
    if at < end:
        yield end - at, False
