"""Shukla, Sengupta and Patra's rectangle placement, beside `fcfs` and `flatten`, on the traffic of their Table I."""

import dataclasses
import time
from statistics import fmean, median
from typing import NamedTuple

import numpy as np

from benchmarks.markdown import paragraph, table, verdict
from csms.analysis.plan.sample import car_park
from csms.power.planning.api import plan
from csms.power.planning.metrics import LoadMetrics, measure
from csms.power.planning.problem import build_problem
from csms.power.planning.rectangles import rectangles
from csms.power.planning.relaxation import solve_relaxed
from csms.power.planning.request import PlanRequest

SIZES, SEEDS = (20, 100, 500, 1000), range(10)
BASELINE = "`fcfs` at level 2"
NAMES = ("`fcfs`", BASELINE, "`rectangles`", "`flatten`")


class Run(NamedTuple):
    measures: LoadMetrics
    over_bound: float
    seconds: float


Runs = dict[tuple[int, str], list[Run]]


def section() -> str:
    runs: Runs = {(size, name): [] for size in SIZES for name in NAMES}
    refined = 0
    for size in SIZES:
        for seed in SEEDS:
            park = car_park(size, seed)
            problem = build_problem(park)
            bound = solve_relaxed(problem).sum(axis=0).max() / 1000
            for name in NAMES:
                runs[size, name].append(_run(name, park, bound))
            first_peak = rectangles(problem, reference_steps=0).sum(axis=0).max() / 1000
            refined += runs[size, "`rectangles`"][-1].measures.peak_kw < first_peak
    return "\n\n".join(
        [
            "## Rectangle placement: Shukla, Sengupta and Patra",
            paragraph(f"""The paper gives its results as plots, and its text has no number but the running time, nor
            its largest number of cars ("of the order of 100"). So its claims are checked as its text words them. Each
            row is the mean of {len(SEEDS)} seeded car parks from its Table I, and every need is met in all of them.
            `fcfs` charges at a car's highest level. The paper does not say which level its baseline uses, so the claims
            are judged against level 2, which is harder to beat. The bound is the lowest peak if cars had no lowest
            level. Time is the median CPU time of planning alone."""),
            _measures(runs),
            _claims(runs, refined),
            paragraph(f"""`flatten` is not from the paper. Its peak is at most
            {max(run.over_bound for size in SIZES for run in runs[size, "`flatten`"]) - 1:.1%} above the bound in
            these car parks. Its slope variation is high, because that is the mean size of a change: a load that is flat
            all day changes in a few large steps, as the first cars come and the last ones go."""),
        ]
    )


def _run(name: str, park: list[PlanRequest], bound_kw: float) -> Run:
    if name == BASELINE:
        park = [dataclasses.replace(car, levels_kw=car.levels_kw[:2]) for car in park]
    began = time.process_time()
    result = plan(name.split("`")[1], park)
    seconds = time.process_time() - began
    if result.short_kwh:
        raise RuntimeError(f"{name} left a need unmet")
    measures = measure(result.load_kw)
    return Run(measures, measures.peak_kw / bound_kw, seconds)


def _mean(runs: list[Run]) -> LoadMetrics:
    return LoadMetrics(*np.mean([run.measures for run in runs], axis=0).tolist())


def _measures(runs: Runs) -> str:
    rows = []
    for (size, name), these in runs.items():
        mean = _mean(these)
        rows.append(
            (
                f"{size:,}",
                name,
                f"{mean.peak_kw:,.0f}",
                f"{fmean(run.over_bound for run in these):.3f}",
                f"{mean.load_factor:.2f}",
                f"{mean.slope_variation_kw:.1f}",
                f"{mean.mean_change_kw:.1f}",
                f"{median(run.seconds for run in these):.3f}",
            )
        )
    kw = ("Peak, kW", "Over the bound", "Load factor", "Slope variation, kW", "Mean change, kW")
    return table(("Cars", "Planner", *kw, "Time, s"), rows)


def _claims(runs: Runs, refined: int) -> str:
    def gains(field: str) -> list[float]:
        """What `rectangles` takes off the baseline, for each size."""
        means = ([getattr(_mean(runs[size, name]), field) for name in (BASELINE, "`rectangles`")] for size in SIZES)
        return [baseline - ours for baseline, ours in means]

    def falls(what: str, gaps: list[float]) -> tuple[str, str, str]:
        return (
            f"The {what} is lower than under FCFS, and the gap grows with the cars",
            f"Lower by {', '.join(f'{gap:.1f}' for gap in gaps)} kW at the four sizes",
            verdict(gaps[0] > 0 and gaps == sorted(gaps)),
        )

    factors, parks = [-gain for gain in gains("load_factor")], len(SIZES) * len(SEEDS)
    slowest = max(run.seconds for run in runs[SIZES[-1], "`rectangles`"])
    return table(
        ("Claim for `rectangles`", "Measured", "Verdict"),
        [
            falls("mean change in power", gains("mean_change_kw")),
            falls("slope variation", gains("slope_variation_kw")),
            ("The load factor is higher", f"By {min(factors):.2f} to {max(factors):.2f}", verdict(min(factors) > 0)),
            (
                "Level selection and shifting (Algorithms 3 and 4) improve on the first placement",
                f"They lower the peak of Algorithm 2 in {refined} of {parks} car parks",
                verdict(refined > parks / 2),
            ),
            ("It runs in under 6 s", f"At most {slowest:.2f} s for {SIZES[-1]:,} cars", verdict(slowest < 6)),
        ],
    )
