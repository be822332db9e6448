"""The planners as live policies, which know a car only once it has come, on a housing estate's real records."""

import time
from statistics import fmean

from benchmarks.markdown import paragraph, table
from benchmarks.papers import RECORDS
from csms.analysis.replay.demand import from_file
from csms.analysis.replay.model import ReplaySupply
from csms.analysis.replay.scores import score
from csms.analysis.replay.simulation import simulate
from csms.power.planning.tracker import Replanning
from csms.power.policies.registry import PLANNED, POLICIES
from csms.tabular.columns import FileHints

RECORD_COUNT, LIMITS = 300, (100, 160, 400)


def section() -> str:
    demand = from_file(RECORDS, FileHints()).with_true_needs()
    visits, rows = demand.visits[-RECORD_COUNT:], []
    for limit in LIMITS:
        for name in ("deadline", *PLANNED):
            began = time.process_time()
            run = simulate(
                visits, ReplaySupply(limit, phases=1), Replanning(name) if name in PLANNED else POLICIES[name]
            )
            seconds, one, peaks = time.process_time() - began, score(name, run), dict[object, int]()
            for step, amps in run.load_amps.items():
                day = demand.time(step).date()
                peaks[day] = max(peaks.get(day, 0), amps)
            figures = f"{one.demand_met:.2%}", f"{one.peak_amps}", f"{fmean(peaks.values()):.0f}"
            rows.append((f"{limit}", f"`{name}`", *figures, f"{one.pauses_per_charge:.2f}", f"{seconds:.1f}"))
    headings = "Limit, A", "Policy", "Demand met", "Peak, A", "Mean daily peak, A", "Pauses a charge", "Time, s"
    return "\n\n".join(
        [
            "### The planners, live",
            paragraph(f"""The paper knows every arrival ahead. A [live site](planning.md#plan-a-live-site) does not, so
            a car that it has put off may meet a crowd later. These are the last {RECORD_COUNT} charges of a housing
            estate in Trondheim (Sørensen 2024, doi:10.5281/zenodo.13896176), replayed on one phase with 32 A chargers.
            Every driver states their true need. `deadline` holds nobody back. Time is CPU time."""),
            table(headings, rows),
        ]
    )
