"""Pictures, as the numbers that their templates draw."""

import math
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta, tzinfo
from typing import NamedTuple

import segno

_MAX_TICKS = 7
_TICK_MINUTES = (1, 2, 5, 10, 15, 30, 60, 120, 240, 360, 720, 1440)


class Span(NamedTuple):
    start: datetime
    end: datetime
    kw: float
    urgent_kw: float = 0  # the part that went to emergency vehicles


class AxisMark(NamedTuple):
    percent: float
    text: str
    width: float = 0


class PowerChart(NamedTuple):
    """Its outlines are in a square of 100, which is stretched to fit."""

    outline: str
    urgent_outline: str | None
    levels: list[AxisMark]
    times: list[AxisMark]
    hints: list[AxisMark]
    limit: AxisMark | None
    peak_kw: float


def power_chart(spans: Sequence[Span], zone: tzinfo, limit_kw: float | None = None) -> PowerChart:
    """The spans follow one another, and there is at least one."""
    since, until, peak = spans[0].start, spans[-1].end, max(span.kw for span in spans)
    if limit_kw and peak and limit_kw > 5 * peak:  # it would flatten the curve
        limit_kw = None
    highest = max(peak, limit_kw or 0, 1)
    step = _round_step(highest / 4)
    top = max(highest * 1.12, step)

    def x(at: datetime) -> float:
        return round(100 * ((at - since) / (until - since)), 2)

    def y(kw: float) -> float:
        return round(100 - 100 * kw / top, 2)

    def outline(heights: Iterable[float]) -> str:
        return "M0 100" + "".join(f"V{y(kw)}H{x(span.end)}" for span, kw in zip(spans, heights, strict=True)) + "V100"

    return PowerChart(
        outline(span.kw for span in spans),
        outline(span.urgent_kw for span in spans) if any(span.urgent_kw for span in spans) else None,
        [AxisMark(y(n * step), f"{n * step:g}") for n in range(int(top / step) + 1)],
        [AxisMark(x(at), text) for at, text in _ticks(since, until, zone) if 3 < x(at) < 97],
        [
            AxisMark(x(s.start), f"{s.start.astimezone(zone):%H:%M}: {s.kw:.1f} kW", x(s.end) - x(s.start))
            for s in spans
        ],
        AxisMark(y(limit_kw), f"{limit_kw:.0f}") if limit_kw else None,
        peak,
    )


def _round_step(least: float) -> float:
    size = 10.0 ** math.floor(math.log10(least))
    return next(size * n for n in (1, 2, 5, 10) if size * n >= least)


def _ticks(since: datetime, until: datetime, zone: tzinfo) -> Iterable[tuple[datetime, str]]:
    least = (until - since) / timedelta(minutes=_MAX_TICKS)
    step = timedelta(minutes=next((n for n in _TICK_MINUTES if n >= least), 1440 * math.ceil(least / 1440)))
    at = since.astimezone(zone).replace(hour=0, minute=0, second=0, microsecond=0)
    while (at := at + step) < until:
        if at > since:
            yield at, f"{at:%H:%M}" if step.days == 0 else f"{at.day} {at:%b}"


class QrCode(NamedTuple):
    size: int
    path: str


def qr_code(text: str) -> QrCode:
    rows = [*segno.make(text, error="m", micro=False).matrix_iter(border=4)]
    return QrCode(len(rows), "".join(f"M{x} {y}h1v1h-1z" for y, r in enumerate(rows) for x, on in enumerate(r) if on))
