"""The lowest peak that meets every need; then the smoothest load, or the cheapest."""

import math

import numpy as np

from csms.power.planning.problem import Ints, Problem
from csms.power.planning.relaxation import relaxed
from csms.power.planning.rounding import rounded, settled

_NEAR_ENOUGH = 1.01
_MAX_CEILINGS = 5
_MAX_SLOTS_TO_RETRY = 20_000  # in all stays; beyond it rounding matters little and retries are slow


def flatten(problem: Problem) -> Ints:
    jobs = problem.jobs
    # The flow serves the first cars first, so this order decides between plans that have the same load.
    order = sorted(range(len(jobs)), key=lambda car: (not jobs[car].charging, jobs[car].end))
    # On-off outlets are planned in whole steps, which for equal ones leaves nothing to round.
    unit = math.gcd(*(job.levels[0] if len(job.levels) == 1 else 1 for job in jobs))
    scaled = [
        job._replace(need=-(-job.need // unit), levels=tuple(watts // unit for watts in job.levels))
        for job in (jobs[car] for car in order)
    ]
    unpriced = Problem(scaled, problem.cap // unit, None, problem.allowed_peak // unit, problem.tolerance // unit)
    schedule = _flattest_under_cap(unpriced)
    if problem.price is not None:
        schedule = _cheapest(unpriced._replace(price=problem.price), schedule)
    return schedule[np.argsort(order)] * unit


def _flattest_under_cap(problem: Problem) -> Ints:
    """Rounding is hardest just under a cap, so if that alone leaves a car short, see whether a free plan fits."""
    if not _lacking(problem, capped := _flattest(problem)).any() or _lacking(problem, relaxed(problem)).any():
        return capped
    free = _flattest(problem._replace(cap=np.full_like(problem.cap, sum(job.levels[-1] for job in problem.jobs))))
    return free if (free.sum(axis=0) <= problem.cap).all() else capped


def _flattest(problem: Problem) -> Ints:
    ideal = relaxed(problem)
    bound = max([_peak(ideal), *(job.levels[0] for job, row in zip(problem.jobs, ideal, strict=True) if row.any())])
    best = rounded(problem, ideal)
    if sum(job.end - job.start for job in problem.jobs) > _MAX_SLOTS_TO_RETRY:
        return best
    for way in (_packed, _by_lanes):
        if _lacking(problem, best).sum() > _lacking(problem, ideal).sum():
            best = min(best, way(problem), key=lambda watts: int(_lacking(problem, watts).sum()))
    return _lowered(problem, best, bound)


def _cheapest(problem: Problem, flattest: Ints) -> Ints:
    problem = _under(problem, max(int(_peak(flattest) * _NEAR_ENOUGH), problem.allowed_peak))
    cheapest = rounded(problem, relaxed(problem))
    return cheapest if _serves_as_well(problem, cheapest, flattest) else settled(problem, flattest)


def _lowered(problem: Problem, best: Ints, bound: int) -> Ints:
    """Where rounding has raised the peak, as it can with few cars, try again under lower and lower ceilings."""
    too_low, ceiling = bound, int(bound * _NEAR_ENOUGH)
    for _ in range(_MAX_CEILINGS):
        if _peak(best) <= max(ceiling, too_low * _NEAR_ENOUGH, too_low + problem.tolerance, problem.allowed_peak):
            break
        tries = (way(_under(problem, ceiling)) for way in (_by_lanes, _packed))
        found = next((watts for watts in tries if _serves_as_well(problem, watts, best)), None)
        best, too_low = (best, ceiling) if found is None else (found, too_low)
        ceiling = (too_low + _peak(best)) // 2
    return best


def _by_lanes(problem: Problem) -> Ints:
    """Start from the cap cut into lanes that are each wide enough for any car. Whole lanes leave nothing to round."""
    top = int(problem.cap.max())
    width = top // max(1, top // max(job.levels[0] for job in problem.jobs))
    takes = [max(job.levels[0], min(width, job.levels[-1])) for job in problem.jobs]
    jobs = [
        job._replace(need=-(-job.need // watts) if watts <= width else 0, levels=(1, job.levels[-1] // watts))
        for job, watts in zip(problem.jobs, takes, strict=True)
    ]
    lanes = relaxed(problem._replace(jobs=jobs, cap=problem.cap // width))
    return rounded(problem, lanes * np.array(takes)[:, None])


def _packed(problem: Problem) -> Ints:
    """Start from slots filled to the cap, earliest first. A thin, even load is what rounds worst."""
    return rounded(problem, relaxed(problem._replace(price=np.arange(len(problem.cap), dtype=np.float64))))


def _under(problem: Problem, ceiling: int) -> Problem:
    return problem._replace(cap=np.minimum(problem.cap, ceiling))


def _peak(watts: Ints) -> int:
    return int(watts.sum(axis=0).max())


def _lacking(problem: Problem, watts: Ints) -> Ints:
    lacking: Ints = np.maximum(0, [job.need for job in problem.jobs] - watts.sum(axis=1))
    return lacking


def _serves_as_well(problem: Problem, watts: Ints, other: Ints) -> bool:
    return bool((_lacking(problem, watts) <= _lacking(problem, other)).all())
