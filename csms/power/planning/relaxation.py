"""The relaxation: a linear programme in which a car may take any power up to its highest level."""

import numpy as np

from csms.power.planning.max_flow import Edges, flattest_flow, totals
from csms.power.planning.problem import Ints, Problem


def solve_relaxed(problem: Problem) -> Ints:
    """Return the best schedule for cars that have no lowest level. No real schedule has a lower peak."""
    usable = np.zeros((len(problem.jobs), len(problem.cap)), np.bool_)
    for row, job in zip(usable, problem.jobs, strict=True):
        row[job.stay] = problem.cap[job.stay] >= job.levels[0]
    car, slot = usable.nonzero()
    return _solve(problem, car, slot, np.zeros_like(car))


def solve_in_same_slots(problem: Problem, watts: Ints) -> Ints:
    """Return the best schedule in which each car charges just when it does in `watts`, at its lowest level or more."""
    car, slot = watts.nonzero()
    return _solve(problem, car, slot, np.array([job.levels[0] for job in problem.jobs])[car])


def _solve(problem: Problem, car: Ints, slot: Ints, min_watts: Ints) -> Ints:
    """Return the best schedule that uses these pairs of a car and a slot, each with at least its `min_watts`."""
    capacity = np.array([job.levels[-1] for job in problem.jobs])[car] - min_watts
    had, base = totals(car, min_watts, len(problem.jobs)), totals(slot, min_watts, len(problem.cap))
    wanted = np.clip([job.need for job in problem.jobs] - had, 0, totals(car, capacity, len(had)))
    headroom = problem.cap - base
    extra = flattest_flow(wanted, Edges(car, slot, capacity), base, headroom, problem.price)
    if extra.sum() < wanted.sum():
        # Not all fits. A flow from slots to cars meets the small needs whole, and cuts the large ones to equal amounts.
        shares = totals(car, flattest_flow(headroom, Edges(slot, car, capacity), had, wanted), len(had))
        extra = flattest_flow(shares, Edges(car, slot, capacity), base, headroom, problem.price)
    watts = problem.empty_schedule()
    watts[car, slot] = min_watts + extra
    return watts
