"""The coordinates of charts and QR codes, which the templates draw as SVG."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal
from typing import NamedTuple

import segno

from csms.languages.language import Language

_MAX_TICKS = 7
_TICK_MINUTES = (1, 2, 5, 10, 15, 30, 60, 120, 240, 360, 720, 1440)


class PowerSpan(NamedTuple):
    """The mean power over a stretch of time."""

    start: datetime
    end: datetime
    kw: float
    urgent_kw: float = 0  # the part that went to emergency vehicles


class PriceSpan(NamedTuple):
    """The price of a kWh over a stretch of time, or None if it is missing."""

    start: datetime
    end: datetime
    price: Decimal | None


class AxisMark(NamedTuple):
    """A label at some place along an axis."""

    percent: float
    text: str
    width: float = 0


@dataclass(frozen=True, kw_only=True)
class Chart:
    """A value over time. Its outlines are SVG paths in a square of 100, which is stretched to fit."""

    unit: str
    summary: str  # a sentence for those who cannot see it
    outline: str
    levels: list[AxisMark]
    times: list[AxisMark]
    hints: list[AxisMark]
    urgent_outline: str | None = None
    limit: AxisMark | None = None
    now: AxisMark | None = None
    gaps: Sequence[AxisMark] = ()  # where it has no value


@dataclass(frozen=True, kw_only=True)
class PowerChart(Chart):
    """A chart of power."""

    peak_kw: float


def power_chart(
    language: Language, spans: Sequence[PowerSpan], zone: tzinfo, limit_kw: float | None = None
) -> PowerChart:
    """Lay out a chart of one or more spans that follow one another."""
    peak = max(span.kw for span in spans)
    if limit_kw and peak and limit_kw > 5 * peak:  # it would flatten the curve
        limit_kw = None
    axes = _Axes(language, zone, spans[0].start, spans[-1].end, 0, max(peak, limit_kw or 0, 1))
    limit_text = language.gettext("limit {kw:.0f} kW", kw=limit_kw or 0)
    return PowerChart(
        unit="kW",
        summary=language.gettext("The peak is {kw} kW.", kw=language.number(peak)),
        outline=axes.outline((start, end, kw) for start, end, kw, _ in spans),
        urgent_outline=axes.outline((start, end, kw) for start, end, _, kw in spans)
        if any(span.urgent_kw for span in spans)
        else None,
        levels=axes.levels(lambda kw: language.number(kw, 2)),
        times=axes.times(),
        hints=[axes.hint(span.start, span.end, f"{language.number(span.kw, 1, 1)} kW") for span in spans],
        limit=AxisMark(axes.y(limit_kw), limit_text) if limit_kw else None,
        peak_kw=peak,
    )


def price_chart(language: Language, spans: Sequence[PriceSpan], zone: tzinfo, currency: str, now: datetime) -> Chart:
    """Lay out a chart of prices that follow one another. At least one must be known."""
    known = [(start, end, price) for start, end, price in spans if price is not None]
    low, high = min(price for *_, price in known), max(price for *_, price in known)
    since, until = spans[0].start, spans[-1].end
    axes = _Axes(language, zone, since, until, min(float(low), 0), max(float(high), 0.05))
    lowest, highest = language.money(low, currency), language.money(high, currency)
    missing = language.gettext("no price")
    return Chart(
        unit=currency,
        summary=language.gettext("The lowest is {lowest}, and the highest {highest}.", lowest=lowest, highest=highest),
        outline=axes.outline((start, end, float(price)) for start, end, price in known),
        levels=axes.levels(lambda price: language.number(price, 2, 2 if high < 10 else 0)),
        times=axes.times(),
        hints=[axes.hint(a, b, missing if price is None else language.money(price, currency)) for a, b, price in spans],
        now=AxisMark(axes.x(now), language.gettext("now")) if since <= now < until else None,
        gaps=[axes.stretch(start, end, missing) for start, end, price in spans if price is None],
    )


class _Axes:
    """Places times and values in a square of 100. The values go from `low`, which is at most 0, to above `high`."""

    def __init__(
        self, language: Language, zone: tzinfo, since: datetime, until: datetime, low: float, high: float
    ) -> None:
        # In UTC, because the difference of two times in one zone leaves out a change of the clocks.
        self._since, self._until = since.astimezone(UTC), until.astimezone(UTC)
        self._language, self._zone, self._step = language, zone, _round_step((high - low) / 4)
        self._bottom, self._top = low * 1.12, max(high * 1.12, self._step)

    def x(self, at: datetime) -> float:
        return round(100 * ((at - self._since) / (self._until - self._since)), 2)

    def y(self, value: float) -> float:
        return round(100 * (self._top - value) / (self._top - self._bottom), 2)

    def outline(self, steps: Iterable[tuple[datetime, datetime, float]]) -> str:
        """Return the area between 0 and the steps, in a piece for each run of steps that has no gap."""
        path, reached, zero = "", None, f"{self.y(0):g}"
        for start, end, value in steps:
            if start != reached:
                path += (f"V{zero}" if path else "") + f"M{self.x(start):g} {zero}"
            path, reached = f"{path}V{self.y(value)}H{self.x(end)}", end
        return f"{path}V{zero}"

    def levels(self, write: Callable[[float], str]) -> list[AxisMark]:
        steps = range(math.ceil(self._bottom / self._step), int(self._top / self._step) + 1)
        return [AxisMark(self.y(n * self._step), write(n * self._step)) for n in steps]

    def stretch(self, start: datetime, end: datetime, text: str) -> AxisMark:
        return AxisMark(self.x(start), text, round(self.x(end) - self.x(start), 2))

    def hint(self, start: datetime, end: datetime, value: str) -> AxisMark:
        return self.stretch(start, end, f"{self._language.time(start.astimezone(self._zone))} · {value}")

    def times(self) -> list[AxisMark]:
        min_step = (self._until - self._since) / timedelta(minutes=_MAX_TICKS)
        step = timedelta(minutes=next((n for n in _TICK_MINUTES if n >= min_step), 1440 * math.ceil(min_step / 1440)))
        midnight, marks = self._since.astimezone(self._zone).replace(hour=0, minute=0, second=0, microsecond=0), {}
        for n in itertools.count(1):
            at = (midnight + n * step).astimezone(UTC).astimezone(self._zone)  # the clocks may skip this time
            if (x := self.x(at)) >= 97:
                break
            if x > 3:
                marks[x] = self._language.day(at, year=False) if step.days else self._language.time(at)
        return [*itertools.starmap(AxisMark, sorted(marks.items()))]


def _round_step(min_step: float) -> float:
    """Return the first of 1, 2, 5, 10, 20 and so on that is not below `min_step`."""
    size = 10.0 ** math.floor(math.log10(min_step))
    return next(size * n for n in (1, 2, 5, 10) if size * n >= min_step)


class QrCode(NamedTuple):
    """A QR code as an SVG path, in a square of `size`."""

    size: int
    path: str


def qr_code(text: str) -> QrCode:
    """Return the QR code of a text."""
    rows = [*segno.make(text, error="m", micro=False).matrix_iter(border=4)]
    return QrCode(len(rows), "".join(f"M{x} {y}h1v1h-1z" for y, r in enumerate(rows) for x, on in enumerate(r) if on))
