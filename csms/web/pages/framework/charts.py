"""The coordinates of charts and QR codes, which the templates draw as SVG."""

import math
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta, tzinfo
from typing import NamedTuple

import segno

_MAX_TICKS = 7
_TICK_MINUTES = (1, 2, 5, 10, 15, 30, 60, 120, 240, 360, 720, 1440)


class PowerSpan(NamedTuple):
    """The mean power over a stretch of time."""

    start: datetime
    end: datetime
    kw: float
    urgent_kw: float = 0  # the part that went to emergency vehicles


class AxisMark(NamedTuple):
    """A label at some place along an axis."""

    percent: float
    text: str
    width: float = 0


class PowerChart(NamedTuple):
    """A chart of power over time. Its outlines are SVG paths in a square of 100, which is stretched to fit."""

    outline: str
    urgent_outline: str | None
    levels: list[AxisMark]
    times: list[AxisMark]
    hints: list[AxisMark]
    limit: AxisMark | None
    peak_kw: float


def power_chart(spans: Sequence[PowerSpan], zone: tzinfo, limit_kw: float | None = None) -> PowerChart:
    """Lay out a chart of one or more spans that follow one another."""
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

    def hint(span: PowerSpan) -> AxisMark:
        text = f"{span.start.astimezone(zone):%H:%M}: {span.kw:.1f} kW"
        return AxisMark(x(span.start), text, width=x(span.end) - x(span.start))

    return PowerChart(
        outline(span.kw for span in spans),
        outline(span.urgent_kw for span in spans) if any(span.urgent_kw for span in spans) else None,
        [AxisMark(y(n * step), f"{n * step:g}") for n in range(int(top / step) + 1)],
        [AxisMark(x(at), text) for at, text in _ticks(since, until, zone) if 3 < x(at) < 97],
        [*map(hint, spans)],
        AxisMark(y(limit_kw), f"{limit_kw:.0f}") if limit_kw else None,
        peak,
    )


def _round_step(min_step: float) -> float:
    """Return the first of 1, 2, 5, 10, 20 and so on that is not below `min_step`."""
    size = 10.0 ** math.floor(math.log10(min_step))
    return next(size * n for n in (1, 2, 5, 10) if size * n >= min_step)


def _ticks(since: datetime, until: datetime, zone: tzinfo) -> Iterable[tuple[datetime, str]]:
    min_step = (until - since) / timedelta(minutes=_MAX_TICKS)
    step = timedelta(minutes=next((n for n in _TICK_MINUTES if n >= min_step), 1440 * math.ceil(min_step / 1440)))
    at = since.astimezone(zone).replace(hour=0, minute=0, second=0, microsecond=0)
    while (at := at + step) < until:
        if at > since:
            yield at, f"{at:%H:%M}" if step.days == 0 else f"{at.day} {at:%b}"


class QrCode(NamedTuple):
    """A QR code as an SVG path, in a square of `size`."""

    size: int
    path: str


def qr_code(text: str) -> QrCode:
    """Return the QR code of a text."""
    rows = [*segno.make(text, error="m", micro=False).matrix_iter(border=4)]
    return QrCode(len(rows), "".join(f"M{x} {y}h1v1h-1z" for y, r in enumerate(rows) for x, on in enumerate(r) if on))
