"""The planner `flatten`: the lowest peak that meets every need, and then the smoothest load or the cheapest."""

import math

import numpy as np

from csms.power.planning.problem import Ints, Problem
from csms.power.planning.relaxation import solve_relaxed
from csms.power.planning.rounding import improve, round_schedule

_NEAR_ENOUGH = 1.01
_MAX_CEILINGS = 5
_MAX_SLOTS_TO_RETRY = 20_000  # in all stays; beyond it rounding matters little and retries are slow


def flatten(problem: Problem) -> Ints:
    """Return the flattest schedule. With prices, return the cheapest one under that peak, or under the allowed peak."""
    jobs = problem.jobs
    # The flow serves the first cars first, so this order decides between plans that have the same load.
    order = sorted(range(len(jobs)), key=lambda car: (not jobs[car].charging, jobs[car].end))
    # On-off outlets are planned in whole steps, which for equal ones leaves nothing to round.
    unit = math.gcd(*(job.levels[0] if len(job.levels) == 1 else 1 for job in jobs))
    scaled = [jobs[car] for car in order]
    scaled = [job._replace(need=-(-job.need // unit), levels=tuple(w // unit for w in job.levels)) for job in scaled]
    unpriced = Problem(scaled, problem.cap // unit, None, problem.allowed_peak // unit, problem.tolerance // unit)
    schedule = _flattest_under_cap(unpriced)
    if problem.price is not None:
        schedule = _cheapest(unpriced._replace(price=problem.price), schedule)
    return schedule[np.argsort(order)] * unit


def _flattest_under_cap(problem: Problem) -> Ints:
    """Return the flattest schedule under the cap.

    Rounding is hardest just under a cap. If that alone leaves a car short, a plan made with no cap may still fit.
    """
    if not _lacking(problem, best := _flattest(problem)).any() or _lacking(problem, solve_relaxed(problem)).any():
        return best
    free = _flattest(problem._replace(cap=np.full_like(problem.cap, sum(job.levels[-1] for job in problem.jobs))))
    return free if (free.sum(axis=0) <= problem.cap).all() else best


def _flattest(problem: Problem) -> Ints:
    """Solve the relaxation and round it. On a small problem, try other starts where that loses energy or adds peak."""
    ideal = solve_relaxed(problem)
    bound = max([_peak(ideal), *(job.levels[0] for job, row in zip(problem.jobs, ideal, strict=True) if row.any())])
    best = round_schedule(problem, ideal)
    if sum(job.end - job.start for job in problem.jobs) > _MAX_SLOTS_TO_RETRY:
        return best
    for method in (_packed, _by_lanes):
        if _lacking(problem, best).sum() > _lacking(problem, ideal).sum():
            best = min(best, method(problem), key=lambda watts: int(_lacking(problem, watts).sum()))
    return _lower_peak(problem, best, bound)


def _cheapest(problem: Problem, flattest: Ints) -> Ints:
    problem = _capped(problem, max(int(_peak(flattest) * _NEAR_ENOUGH), problem.allowed_peak))
    cheapest = round_schedule(problem, solve_relaxed(problem))
    return cheapest if _serves_as_well(problem, cheapest, flattest) else improve(problem, flattest)


def _lower_peak(problem: Problem, best: Ints, bound: int) -> Ints:
    """Try again under lower and lower ceilings, where rounding has raised the peak, as it can with few cars."""
    too_low, ceiling = bound, int(bound * _NEAR_ENOUGH)
    for _ in range(_MAX_CEILINGS):
        if _peak(best) <= max(ceiling, too_low * _NEAR_ENOUGH, too_low + problem.tolerance, problem.allowed_peak):
            break
        tries = (method(_capped(problem, ceiling)) for method in (_by_lanes, _packed))
        found = next((watts for watts in tries if _serves_as_well(problem, watts, best)), None)
        best, too_low = (best, ceiling) if found is None else (found, too_low)
        ceiling = (too_low + _peak(best)) // 2
    return best


def _by_lanes(problem: Problem) -> Ints:
    """Plan with the cap cut into equal lanes, each wide enough for any car. Whole lanes leave nothing to round."""
    top = int(problem.cap.max())
    width = top // max(1, top // max(job.levels[0] for job in problem.jobs))
    lane_watts = [max(job.levels[0], min(width, job.levels[-1])) for job in problem.jobs]
    jobs = [
        job._replace(need=-(-job.need // watts) if watts <= width else 0, levels=(1, job.levels[-1] // watts))
        for job, watts in zip(problem.jobs, lane_watts, strict=True)
    ]
    lanes = solve_relaxed(problem._replace(jobs=jobs, cap=problem.cap // width))
    return round_schedule(problem, lanes * np.array(lane_watts)[:, None])


def _packed(problem: Problem) -> Ints:
    """Plan with the slots filled to the cap, earliest first. A thin, even load is what rounds worst."""
    return round_schedule(problem, solve_relaxed(problem._replace(price=np.arange(len(problem.cap), dtype=np.float64))))


def _capped(problem: Problem, ceiling: int) -> Problem:
    return problem._replace(cap=np.minimum(problem.cap, ceiling))


def _peak(watts: Ints) -> int:
    return int(watts.sum(axis=0).max())


def _lacking(problem: Problem, watts: Ints) -> Ints:
    lacking: Ints = np.maximum(0, [job.need for job in problem.jobs] - watts.sum(axis=1))
    return lacking


def _serves_as_well(problem: Problem, watts: Ints, other: Ints) -> bool:
    return bool((_lacking(problem, watts) <= _lacking(problem, other)).all())
