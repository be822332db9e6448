"""WINSmartEV's fair algorithms, and every other sharing policy, on two housing estates' real records."""

import time
from collections import Counter
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from statistics import fmean
from typing import NamedTuple

from benchmarks.markdown import paragraph, table, verdict
from benchmarks.papers import RECORDS
from csms.analysis.replay.demand import ReplayDemand, from_file
from csms.analysis.replay.model import ReplaySupply, ReplayVisit
from csms.analysis.replay.optimum import optimum_met
from csms.analysis.replay.scores import PolicyScore, score
from csms.analysis.replay.simulation import SimulatedCharge, SimulationRun, simulate
from csms.power.policies.registry import POLICIES
from csms.tabular.columns import FileHints

ESTATE = ReplaySupply(100, phases=1)
SECOND_RECORDS, SECOND_LIMITS = RECORDS.with_name("norway_asker.csv"), (20, 25, 32, 40)
SWITCHED = ReplaySupply(16, phases=1, max_amps=16, min_amps=16)  # the paper's level 1 station
VARIABLE = ReplaySupply(30, phases=1, max_amps=30)  # and its level 2
STATIONS, OUTLETS = 4, 4
ENDLESS_WH = 1e9
HEAVILY = 0.01


class Stations(NamedTuple):
    """Means over the stations."""

    alpha: float
    beta: float
    pauses: float


def section() -> str:
    demand = from_file(RECORDS, FileHints())
    return "\n\n".join(["## Fair charging: WINSmartEV", *_estate(demand), *_second_estate(), *_claims(demand)])


def _timed(visits: list[ReplayVisit], policy: str) -> tuple[SimulationRun, float]:
    began = time.process_time()
    return simulate(visits, ESTATE, POLICIES[policy]), time.process_time() - began


def _estate(demand: ReplayDemand) -> list[str]:
    visits, half = demand.visits, len(demand.visits) // 2
    parts = slice(None), slice(half), slice(half, None)
    trials = {f"`{name}`": (visits, name) for name in POLICIES if name != "deadline"}
    trials |= {"`deadline`, told the true needs": (demand.with_true_needs().visits, "deadline")}
    rows, whole, seconds = [], dict[str, PolicyScore](), {}
    for label, (these, name) in trials.items():
        run, seconds[name] = _timed(these, name)
        scores = [score(name, run, part) for part in parts]
        whole[name] = one = scores[0]
        met = map(_pair, scores)
        rest = f"{one.pauses_per_charge:.2f}", f"{one.alpha:.3f}", f"{one.beta:.3f}", f"{seconds[name]:.1f}"
        rows.append([label, *met, f"{one.longest_wait_minutes:,}", *rest])
    optima = [optimum_met(visits[part], ESTATE) for part in parts]
    rows.append(["The optimum", *(f"{met:.2%}" for met in optima), *[""] * 5])
    _, tenfold = _timed([_later(visit, timedelta(weeks=20 * n)) for n in range(10) for visit in visits], "forecast")
    fair, equal = whole["fair"], whole["equal"]
    columns = "All", "First half", "Second half", "Longest wait, min"
    return [
        paragraph(f"""The records are {len(visits):,} charges at a housing estate in Trondheim, October 2019 to January
        2020 (Sørensen 2024, doi:10.5281/zenodo.13896176), [replayed](../howto/replay.md) at 100 A on one phase with
        32 A
        chargers. Each pair is the demand met and the unluckiest tenth. The second half,
        from {visits[half].arrival:%Y-%m-%d}, is busier. Time is CPU time. The policies were tuned on these records,
        among others; [policies](policies.md#on-other-estates) has figures for estates that took no part in that."""),
        table(("Policy", *columns, "Pauses a charge", "α", "β", "Time, s"), rows),
        paragraph(f"""**On these records the paper's policy gains little over equal sharing**:
        {100 * (fair.demand_met - equal.demand_met):+.2f} points of demand, and
        {100 * (fair.p10_met - equal.p10_met):+.1f} for the unluckiest tenth. Its indexes hardly tell good policies from
        bad, because a car that fills early has a low ratio under any. `deadline` ends
        {100 * (optima[0] - whole["deadline"].demand_met):.2f} points below the optimum. Ten times the records take
        `forecast` {tenfold / seconds["forecast"]:.1f} times as long."""),
    ]


def _second_estate() -> list[str]:
    visits, names, rows = from_file(SECOND_RECORDS, FileHints()).visits, ("equal", "fair", "forecast"), []
    for limit in SECOND_LIMITS:
        supply = ESTATE._replace(limit_amps=limit)
        scores = [score(name, simulate(visits, supply, POLICIES[name])) for name in names]
        cells = [f"{_pair(one)}, {one.longest_wait_minutes}" for one in scores]
        rows.append([str(limit), *cells, f"{optimum_met(visits, supply):.2%}"])
    return [
        paragraph(f"""These are {len(visits):,} charges at a smaller estate in Asker, from the same data set. Each cell
        is the demand met, the unluckiest tenth and the longest wait in minutes."""),
        table(("Limit, A", *(f"`{name}`" for name in names), "The optimum"), rows),
    ]


def _pair(one: PolicyScore) -> str:
    return f"{one.demand_met:.2%}, {one.p10_met:.1%}"


def _later(visit: ReplayVisit, by: timedelta) -> ReplayVisit:
    return replace(visit, arrival=visit.arrival + by, departure=visit.departure + by)


def _claims(demand: ReplayDemand) -> list[str]:
    robin, timed, told = (
        _stations(demand, SWITCHED, *trial) for trial in (("round-robin",), ("fair-time",), ("fair-time", True))
    )
    simple, fair, fair_told = (_stations(demand, VARIABLE, *trial) for trial in (("equal",), ("fair",), ("fair", True)))
    (early, late), (first, second) = _two_cars("round-robin"), _two_cars("fair-time")
    switches = first.pauses + second.pauses
    claims = [
        (
            "Round-robin favours whoever came first",
            f"Two cars, from 08:00 and 10:00 to 17:00, end at τ = {_tau(early):.2f} and {_tau(late):.2f}",
            verdict(_tau(early) > _tau(late)),
        ),
        (
            "Fair charging is fairer than round-robin",
            f"α is {timed.alpha:.3f} against {robin.alpha:.3f}, "
            f"with {timed.pauses:.1f} pauses a charge against {robin.pauses:.1f}",
            verdict(timed.alpha > robin.alpha),
        ),
        (
            "Fair current sharing does better than simple sharing",
            f"β is {fair.beta:.3f} against {simple.beta:.3f}",
            verdict(fair.beta > simple.beta),
        ),
        (
            f"Both count heavily on predicting the stay (taken as over {HEAVILY} of the index)",
            f"Told the true stays, α is {told.alpha:.3f} and β {fair_told.beta:.3f}",
            verdict(min(told.alpha - timed.alpha, fair_told.beta - fair.beta) > HEAVILY),
        ),
        (
            "With known stays, one switch is enough",
            f"The two cars end at {_tau(first):.2f} and {_tau(second):.2f}, but after {switches} switches: "
            "`fair-time` keeps them close throughout, in case one leaves early",
            verdict(switches <= 1),
        ),
    ]
    return [
        paragraph(f"""The paper's text gives no figure for its indexes, so its claims are checked as it words them, in
        its own setting: {OUTLETS} outlets on a circuit, and cars that never fill. The {STATIONS * OUTLETS} drivers who
        charge most often share {STATIONS} such stations, with their real arrivals and departures. For α one car charges
        at a time, and for β they share 30 A."""),
        table(("Claim", "Measured", "Verdict"), claims),
    ]


def _stations(demand: ReplayDemand, supply: ReplaySupply, policy: str, told_stays: bool = False) -> Stations:
    drivers = [driver for driver, _ in Counter(v.driver for v in demand.visits).most_common(STATIONS * OUTLETS)]
    results = []
    for station in range(STATIONS):
        visits = [
            replace(visit, energy_wh=ENDLESS_WH, requested_departure=visit.departure if told_stays else None)
            for visit in demand.visits
            if visit.driver in drivers[station::STATIONS]
        ]
        one = score(policy, simulate(visits, supply, POLICIES[policy]))
        results.append((one.alpha or 0, one.beta or 0, one.pauses_per_charge))
    return Stations(*map(fmean, zip(*results, strict=True)))


def _two_cars(policy: str) -> list[SimulatedCharge]:
    first, second, end = (datetime(2027, 3, 1, hour, tzinfo=UTC) for hour in (8, 10, 17))
    visits = [ReplayVisit(str(start), None, start, end, ENDLESS_WH, None, end) for start in (first, second)]
    return simulate(visits, SWITCHED, POLICIES[policy]).charges


def _tau(charge: SimulatedCharge) -> float:
    return charge.charging_steps / (charge.visit.end_step - charge.first_step)
