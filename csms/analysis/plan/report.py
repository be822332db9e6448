"""The page that `csms plan --report` writes."""

from collections.abc import Sequence

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from csms.analysis.plan import wording
from csms.analysis.plan.result import PlanResult
from csms.analysis.plan.scenario import Scenario
from csms.analysis.reporting.charts import GRID, INK, LIMIT, LIMIT_LINE, MUTED, SERIES, chart
from csms.analysis.reporting.page import ReportChart, ReportTable, Section, page
from csms.analysis.reporting.wording import count, percent
from csms.common.text import printable
from csms.power.planning.problem import WATT_SLOTS_PER_KWH, Floats, build_problem
from csms.power.planning.relaxation import solve_relaxed

_MAX_CARS_DRAWN = 100
_MAX_CARS_NAMED = 30
_POLICIES = (
    "fcfs charges each car as it comes, as fast as it can. rectangles gives each car one unbroken charge at one power. "
    "flatten varies each car's power, and may pause it, to keep the peak as low as it can."
)
_MEASURES = (
    "The load factor is the mean load over the peak; 1 is perfectly flat. The mean change is how far the load moves in "
    "five minutes. The slope variation is the mean size of a step, where there is one, so a flat load that only "
    "switches on and off has a high one."
)


def report(chosen: PlanResult, results: Sequence[PlanResult]) -> str:
    """Return the page for the chosen plan. `results` has that of every policy, with the baseline first."""
    scenario, (header, rows) = chosen.scenario, wording.comparison(results)
    highlighted = [result.policy for result in results].index(chosen.policy)
    price = [_price_chart(scenario, np.array(chosen.options.prices, np.float64))] if chosen.options.prices else []
    sections = [
        Section("The load", [_load_chart(chosen, results[0]), *price]),
        Section("How large a supply is needed", [_supply_chart(chosen)] if chosen.metrics.peak_kw else []),
        Section("Who loses out", [wording.shortfalls(chosen) or "Nobody. Every car leaves with what it asked for."]),
        Section("When each car charges", [_cars_chart(chosen)]),
        Section("The policies compared", [_POLICIES, ReportTable(header, rows, _MEASURES, highlighted)]),
        Section("About the file", [notes] if (notes := [*scenario.left_out.lines(), *scenario.notes]) else []),
    ]
    figures = [
        (f"{wording.kw(chosen.metrics.peak_kw)} kW", "peak load"),
        (f"{chosen.wanted_kwh:,.0f} kWh", f"wanted by {count(len(scenario.cars), 'car')}"),
        (percent(chosen.demand_met), "of that is delivered"),
    ]
    subtitle = f"{scenario.name}, from {scenario.start:%Y-%m-%d %H:%M %Z}, planned with {chosen.policy}"
    sections = [section for section in sections if section.blocks]
    return page("Charging plan", wording.answer(chosen, results[0]), sections, subtitle=subtitle, figures=figures)


def _time_axis(axes: Axes, scenario: Scenario) -> Floats:
    """Set up the axis of time. Return the position of each slot's start, and of the last one's end."""
    zone = scenario.start.tzinfo
    edges = np.array([scenario.time(slot).timestamp() / 86400 for slot in range(max(1, scenario.slots) + 1)])
    locator = dates.AutoDateLocator(tz=zone, minticks=4, maxticks=10)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone, show_offset=False))  # type: ignore[no-untyped-call]
    axes.set_xlim(edges[0], edges[-1])
    return edges


def _load_chart(chosen: PlanResult, baseline: PlanResult) -> ReportChart:
    def draw(axes: Axes) -> None:
        edges = _time_axis(axes, chosen.scenario)[: chosen.scenario.slots + 1]
        if chosen is not baseline:
            axes.stairs(baseline.plan.load_kw, edges, color=MUTED, linewidth=1, label="Each car as it comes")
        axes.stairs(chosen.plan.load_kw, edges, color=SERIES[0], fill=True, alpha=0.15)
        axes.stairs(chosen.plan.load_kw, edges, color=SERIES[0], linewidth=2, label="This plan")
        if chosen.options.limit_kw is not None:
            axes.axhline(chosen.options.limit_kw, label="The limit", **LIMIT_LINE)
        axes.set(ylabel="kW", ylim=(0, None))

    return chart("What all the cars draw together.", draw)


def _price_chart(scenario: Scenario, prices: Floats) -> ReportChart:
    def draw(axes: Axes) -> None:
        axes.stairs(prices, _time_axis(axes, scenario), color=SERIES[1], linewidth=2, baseline=None)
        axes.axhline(0, color=GRID, linewidth=0.8)
        axes.set_ylim(bottom=min(0, 1.1 * prices.min()))
        axes.set_ylabel("Price")

    return chart("The price of a kWh.", draw, height=1.5)


def _supply_chart(chosen: PlanResult) -> ReportChart:
    """Chart the most that each size of supply could deliver. That is the flattest load with its top cut off."""
    flattest = solve_relaxed(build_problem(chosen.scenario.requests)).sum(axis=0)
    limit_kw = chosen.options.limit_kw
    watts = np.linspace(0, 1.25 * max(flattest.max(), 1000 * chosen.metrics.peak_kw), 200)
    met = np.minimum(flattest, watts[:, None]).sum(axis=1) / WATT_SLOTS_PER_KWH / chosen.wanted_kwh

    def draw(axes: Axes) -> None:
        axes.plot(watts / 1000, met, label="The most that any plan could deliver")
        axes.plot(chosen.metrics.peak_kw, chosen.demand_met, "o", color=INK, label="This plan")
        if limit_kw is not None and limit_kw <= watts[-1] / 1000:
            axes.axvline(limit_kw, label="The limit", **LIMIT_LINE)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set(xlabel="Supply, kW", ylabel="Demand met", xlim=(0, watts[-1] / 1000), ylim=(0, 1.05))

    min_kw = wording.kw(flattest.max() / 1000)
    return chart(f"A supply below {min_kw} kW costs the cars energy, whatever the plan.", draw, height=2.8)


def _cars_chart(chosen: PlanResult) -> ReportChart:
    requests, names = chosen.scenario.requests, [*chosen.scenario.cars]
    by_arrival = sorted(range(len(requests)), key=lambda car: requests[car].arrival)
    stride = -(-len(requests) // _MAX_CARS_DRAWN)
    rows = {car: row for row, car in enumerate(by_arrival[::stride])}
    height = 1.4 + min(4.0, 0.2 * len(rows))

    def draw(axes: Axes) -> None:
        edges = _time_axis(axes, chosen.scenario)
        charging = {car: np.flatnonzero(np.diff(chosen.plan.kw[car] > 0, prepend=False, append=False)) for car in rows}
        runs = [(car, *ends) for car, changes in charging.items() for ends in changes.reshape(-1, 2).tolist()]
        for label, colour, spans in (
            ("Plugged in", GRID, [(car, requests[car].arrival, requests[car].departure) for car in rows]),
            ("Charging", SERIES[0], [run for run in runs if run[0] not in chosen.plan.short_kwh]),
            ("Charging, but leaves short", LIMIT, [run for run in runs if run[0] in chosen.plan.short_kwh]),
        ):
            if spans := [(car, start, end) for car, start, end in spans if start < end]:
                cars, starts, ends = map(list, zip(*spans, strict=True))
                width = min(8, 200 / len(rows))
                axes.hlines([rows[car] for car in cars], edges[starts], edges[ends], colour, lw=width, label=label)
        named = [*rows] if len(rows) <= _MAX_CARS_NAMED else []
        axes.set_yticks([rows[car] for car in named], [printable(names[car])[:24] for car in named])
        axes.set_ylim(len(rows), -1)
        axes.grid(visible=False)

    which = "each car" if stride == 1 else f"one car in every {stride}"
    return chart(f"A line for {which}, in order of arrival.", draw, height=height)
