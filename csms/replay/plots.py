"""The report's charts."""

import bisect
from collections import Counter
from datetime import date, datetime, time, timedelta

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from csms.replay.demand import Demand
from csms.replay.losses import losses
from csms.replay.model import STEP_HOURS, STEP_SECONDS
from csms.replay.simulation import Run
from csms.replay.sweep import Sweep
from csms.replay.wording import amps
from csms.reports.charts import INK, LIMIT, MUTED, SERIES, chart
from csms.reports.page import Chart
from csms.reports.wording import count

_DAY_STEPS = 86_400 // STEP_SECONDS
_DAYS_SHOWN = 3
_STAYS = {"under 2 h": 2, "2 to 4 h": 4, "4 to 8 h": 8, "8 to 16 h": 16, "16 h or more": np.inf}
_FREE, _LIMITED = "With no limit", "With the limit"


def busiest_days(demand: Demand, run: Run, unlimited: Run) -> Chart:
    steps = np.array(sorted(unlimited.load_amps))
    before = np.cumsum([0, *(unlimited.load_amps[step] for step in steps)])
    span = _DAYS_SHOWN * _DAY_STEPS
    first = int(steps[(before[np.searchsorted(steps, steps + span)] - before[:-1]).argmax()])
    shown = range(first, min(first + span, max(run.load_amps) + 1))
    began = demand.time(first)
    edges = [began.replace(tzinfo=None) + timedelta(hours=n * STEP_HOURS) for n in range(len(shown) + 1)]

    def draw(axes: Axes) -> None:
        free, limited = ([one.load_amps.get(step, 0) for step in shown] for one in (unlimited, run))
        _draw_loads(axes, edges, free, limited, run)

    caption = f"What all the cars draw together in the busiest days, from {began:%A %Y-%m-%d}."
    return chart(f"{caption} Charging that does not fit under the limit moves to later hours.", draw)


def daily_peaks(demand: Demand, run: Run, unlimited: Run) -> list[Chart]:
    """None for records of a few days, which `busiest_days` shows whole."""
    free, limited = (_peaks(demand, one) for one in (unlimited, run))
    first, days = min(limited), (max(limited) - min(limited)).days + 1
    if days <= _DAYS_SHOWN:
        return []
    edges = [datetime.combine(first + timedelta(days=n), time()) for n in range(days + 1)]

    def draw(axes: Axes) -> None:
        by_day = [[peaks[edge.date()] for edge in edges[:-1]] for peaks in (free, limited)]
        _draw_loads(axes, edges, by_day[0], by_day[1], run)

    over = sum(peak > run.supply.limit_amps for peak in free.values())
    caption = f"Each day's peak. With no control, the cars would exceed the limit on {over:,} of {count(days, 'day')}."
    return [chart(caption, draw, height=2.8)]


def demand_met(sweep: Sweep, limit_amps: float) -> Chart:
    limits = [point.limit_amps for point in sweep.points]

    def draw(axes: Axes) -> None:
        for n, policy in enumerate(sweep.smallest):
            met = [point.scores[n].demand_met for point in sweep.points]
            axes.plot(limits, met, marker="o", markersize=4, label=policy)
        axes.plot(limits, [point.optimum_met for point in sweep.points], ":", color=INK, label="optimum")
        axes.axhline(sweep.target, color=MUTED, linewidth=1, label=f"The target, {100 * sweep.target:g}%")
        axes.axvline(limit_amps, color=LIMIT, linestyle="--", linewidth=1.2, label=f"The limit, {amps(limit_amps)}")
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        axes.set(xlabel="Limit, amps on each phase", ylabel="Demand met", ylim=(None, 1.01))

    return chart("The share of the wanted energy that the cars get, at each limit that was tried.", draw, height=3.6)


def loss_by_stay(run: Run, unlimited: Run) -> Chart:
    names, bounds = [*_STAYS], [*_STAYS.values()]
    by_stay = losses(run, unlimited, lambda v: bisect.bisect(bounds, (v.departure - v.arrival) / timedelta(hours=1)))
    kinds = sorted(by_stay)

    def draw(axes: Axes) -> None:
        shares = [by_stay[kind].left_short / by_stay[kind].charges for kind in kinds]
        bars = axes.bar([names[kind] for kind in kinds], shares, width=0.6, color=SERIES[0])
        axes.bar_label(bars, [f"{by_stay[k].left_short:,} of {by_stay[k].charges:,}" for k in kinds], padding=3)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set(xlabel="Time plugged in", ylabel="Left short", ylim=(0, min(1.1, max(0.05, 1.2 * max(shares)))))

    return chart("The charges that the limit left short, by how long the car stayed.", draw, height=2.6)


def _peaks(demand: Demand, run: Run) -> Counter[date]:
    peaks: Counter[date] = Counter()
    for step, load in run.load_amps.items():
        day = demand.time(step).date()
        peaks[day] = max(peaks[day], load)
    return peaks


def _draw_loads(axes: Axes, edges: list[datetime], free: list[int], limited: list[int], run: Run) -> None:
    places, limit = dates.date2num(edges), run.supply.limit_amps  # type: ignore[no-untyped-call]
    axes.stairs(free, places, color=MUTED, linewidth=0.9, baseline=None, label=_FREE)
    axes.stairs(limited, places, color=SERIES[0], fill=True, alpha=0.45, label=_LIMITED)
    axes.axhline(limit, color=LIMIT, linestyle="--", linewidth=1.2, label=f"The limit, {amps(limit)}")
    locator = dates.AutoDateLocator(minticks=3, maxticks=9)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))  # type: ignore[no-untyped-call]
    axes.set(ylabel="Amps on each phase", xlim=(places[0], places[-1]), ylim=(0, 1.05 * max(limit, *free)))
