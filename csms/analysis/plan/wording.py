"""A plan in words, for the terminal and the report alike."""

import math
from collections.abc import Sequence

from csms.analysis.plan.result import PlanResult
from csms.analysis.reporting.wording import count, percent


def kw(value: float) -> str:
    """Return a power as text. It is rounded up, so that a supply of that size is enough."""
    return f"{math.ceil(round(value * 10, 6)) / 10:,.1f}"


def answer(chosen: PlanResult, baseline: PlanResult) -> str:
    """Return a few sentences on the plan's peak, shortfall and cost, beside those of the baseline."""
    cars, short, peak = len(chosen.scenario.cars), len(chosen.unmet), kw(chosen.metrics.peak_kw)
    if short:
        who = f"{short:,} of {count(cars, 'car')} {'leave' if short > 1 else 'leaves'}"
        text = f"With a peak of {peak} kW, {who} short, and {percent(chosen.demand_met)} of the energy is delivered."
    else:
        who = f"All {cars:,} cars get their" if cars > 1 else "The car gets its"
        text = f"{who} energy with a peak of {peak} kW."
    if chosen.cost is not None:
        text += f" It costs {chosen.cost:,}."
    if chosen is not baseline:
        also = [f", delivers {percent(baseline.demand_met)}"] * bool(short or baseline.unmet)
        also += [f", costs {baseline.cost:,}"] if baseline.cost is not None else []
        last = f"{''.join(also)[1:]} and" if also else ""
        text += f" Charging each car as it comes{last} peaks at {kw(baseline.metrics.peak_kw)} kW."
    if left_out := sum(chosen.scenario.left_out.counts().values()):
        text += f" That leaves out {count(left_out, 'row')} of the file."
    return text


def comparison(results: Sequence[PlanResult]) -> tuple[list[str], list[list[str]]]:
    """Return the header and the rows of a table that compares policies."""
    header = ["Policy", "Peak kW", "Load factor", "Slope variation kW", "Mean change kW", "Demand met", "Cost"]
    rows = [
        [
            result.policy,
            kw(result.metrics.peak_kw),
            f"{result.metrics.load_factor:.2f}",
            f"{result.metrics.slope_variation_kw:,.1f}",
            f"{result.metrics.mean_change_kw:,.1f}",
            percent(result.demand_met),
            *([] if result.cost is None else [f"{result.cost:,}"]),
        ]
        for result in results
    ]
    return header[: len(rows[0])], rows


def shortfalls(chosen: PlanResult) -> list[str]:
    """Return a line for each car that leaves short."""
    return [f"{u.session_id} lacks {u.short_kwh:g} of {u.energy_kwh:g} kWh: {u.reason}" for u in chosen.unmet]
