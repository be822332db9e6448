"""Turitsyn, Sinitsyn, Backhaus and Chertkov (2010), beside the exact table and simulations of it."""

import itertools
import math
import time
from collections.abc import Sequence

from benchmarks.broadcast_simulation import simulate
from benchmarks.markdown import paragraph, table, verdict
from csms.power.feeders import rates
from csms.power.feeders.model import MAX_CAPACITY, FeederModel

OVERLOAD = 1e-10
# The utilisation that the paper's text gives, by N and μτ; None is the constant rate.
CLAIMED = {(100, None): 0.30, (100, 0.01): 0.80, (100, 0.001): 0.90, (1000, None): 0.70, (1000, 0.01): 0.95}


def section() -> str:
    return "\n\n".join(
        [
            "## Broadcast control: Turitsyn, Sinitsyn, Backhaus and Chertkov (2010)",
            paragraph(f"""The share of a feeder's capacity that is in use, at an overload probability of {OVERLOAD}.
            The paper approximates the chance of an overload; fairamp sums it exactly. For a broadcast rate, "exact" is
            the lower bound of equation 8, and "simulated" is the mean of 100 feeders over 2,000 intervals."""),
            _utilisation(),
            _other_claims(),
            "### A Monte Carlo check",
            paragraph("""No simulation can see 1e-10, so the table is checked at probabilities that can be counted.
            Each row is 500 feeders over 10,000 intervals, with N = 100, μτ = 0.01 and seed 1. Every car's start and
            charging time is drawn. The paper assumes endless waiting cars; with few, overloads are rarer."""),
            _monte_carlo(),
            _speed(),
        ]
    )


def _mean_use(starts: Sequence[float], mu_tau: float) -> float:
    return simulate(starts, mu_tau, intervals=2000, feeders=100, seed=1, warm_up=1000).utilisation


def _utilisation() -> str:
    rows, gaps = [], []
    for (capacity, mu_tau), claimed in CLAIMED.items():
        exact = rates.rate_table(FeederModel(capacity, OVERLOAD, mu_tau or 0.01))
        if mu_tau:
            use, simulated = exact.variable_utilisation, _mean_use(exact.starts_per_interval, mu_tau)
        else:
            use, simulated = (
                exact.constant_utilisation,
                _mean_use([exact.constant_starts_per_interval] * capacity, 0.01),
            )
        gaps.append(100 * (use - claimed))
        rate = f"Broadcast, μτ = {mu_tau}" if mu_tau else "Constant"
        rows.append((f"{capacity:,}", rate, f"{claimed:.0%}", f"{use:.1%}", f"{simulated:.1%}", f"{gaps[-1]:+.1f}"))
    shown = table(("N", "Rate", "Paper", "Exact", "Simulated", "Exact less paper, points"), rows)
    note = f"""**The figures differ**: the exact ones are {min(gaps):.0f} to {max(gaps):.0f} points above the paper's.
    At N = 100 and μτ = 0.01, a broadcast adds {50 + gaps[1] - gaps[0]:.0f} points, where the paper finds 50."""
    return f"{shown}\n\n{paragraph(note)}"


def _other_claims() -> str:
    slow, quick = (rates.rate_table(FeederModel(100, OVERLOAD, mu_tau)) for mu_tau in (0.01, 0.001))
    first, second = (
        slow.variable_utilisation - slow.constant_utilisation,
        quick.variable_utilisation - slow.variable_utilisation,
    )
    linear = _mean_use([quick.starts_per_interval[0] * max(0, 1 - n / 70) for n in range(100)], 0.001)
    kept = (linear - quick.constant_utilisation) / (quick.variable_utilisation - quick.constant_utilisation)
    fills = [
        _intervals_to_reach(0.9 * slow.variable_utilisation, slow.starts_per_interval),
        _intervals_to_reach(0.9 * slow.constant_utilisation, [slow.constant_starts_per_interval] * 100),
    ]
    return table(
        ("Claim, at N = 100", "Measured", "Verdict"),
        [
            (
                "A slow broadcast gains much, and a faster one little more",
                f"{100 * first:.0f} points at μτ = 0.01, and {100 * second:.0f} more at ten times the speed",
                verdict(second < first / 2),
            ),
            (
                "A broadcast fills the feeder in a few intervals; a constant rate takes about a charging time or more",
                f"90% of the steady load after {fills[0]} intervals, against {fills[1]}; a charging time is 100",
                verdict(fills[0] <= 10 and fills[1] >= 100),
            ),
            (
                "A straight line from λ(0) to zero at n = 70 is little better than a constant rate",
                f"{linear:.0%} in use at μτ = 0.001, which keeps {kept:.0%} of the exact table's gain",
                verdict(kept < 0.25),
            ),
        ],
    )


def _intervals_to_reach(use: float, starts: Sequence[float]) -> int:
    """From an empty feeder, in the mean."""
    return next(
        done + 1
        for done in itertools.count()
        if simulate(starts, 0.01, intervals=1, feeders=100, seed=1, warm_up=done).utilisation >= use
    )


def _monte_carlo() -> str:
    rows = []
    for overload, waiting in ((1e-2, None), (1e-3, None), (1e-4, None), (1e-3, 20)):
        starts = rates.rate_table(FeederModel(100, overload, 0.01)).starts_per_interval
        run = simulate(starts, 0.01, intervals=10_000, feeders=500, seed=1, warm_up=50, waiting=waiting)
        expected = run.intervals * overload
        error = 3 * math.sqrt(expected)
        holds = run.overloads <= expected + error and (waiting is not None or run.overloads >= expected - error)
        allowed = f"at most {expected + error:,.0f}" if waiting else f"{expected:,.0f} ± {error:,.0f}"
        rows.append((f"{overload:g}", str(waiting or "Endless"), allowed, f"{run.overloads:,}", verdict(holds)))
    return table(("Probability", "Waiting cars", "Overloads expected, within 3σ", "Counted", "Verdict"), rows)


def _speed() -> str:
    feeder, began = FeederModel(MAX_CAPACITY, OVERLOAD, 0.01), time.process_time()
    rates.rate_table(feeder)
    middle, counts = time.process_time(), range(0, MAX_CAPACITY, 10)
    for charging in counts:
        rates.starts_per_interval(feeder, charging)
    each = (time.process_time() - middle) / len(counts)
    return paragraph(f"""For N = {MAX_CAPACITY:,}, the whole table takes {middle - began:.1f} s of CPU, and one rate
    alone takes {each * 1000:.1f} ms.""")
