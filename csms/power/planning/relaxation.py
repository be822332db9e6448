"""The linear programme: power for each car and slot, within bounds, that meets the needs under the cap."""

import numpy as np

from csms.power.planning.max_flow import Edges, level, totals
from csms.power.planning.problem import Ints, Problem


def relaxed(problem: Problem) -> Ints:
    """The best schedule if cars had no lowest level. No real one has a lower peak."""
    usable = np.zeros((len(problem.jobs), len(problem.cap)), np.bool_)
    for row, job in zip(usable, problem.jobs, strict=True):
        row[job.stay] = problem.cap[job.stay] >= job.levels[0]
    car, slot = usable.nonzero()
    return _solve(problem, car, slot, np.zeros_like(car))


def in_the_same_slots(problem: Problem, watts: Ints) -> Ints:
    """The best schedule in which each car charges just when it does in `watts`, at its lowest level or more."""
    car, slot = watts.nonzero()
    return _solve(problem, car, slot, np.array([job.levels[0] for job in problem.jobs])[car])


def _solve(problem: Problem, car: Ints, slot: Ints, least: Ints) -> Ints:
    width = np.array([job.levels[-1] for job in problem.jobs])[car] - least
    had, base = totals(car, least, len(problem.jobs)), totals(slot, least, len(problem.cap))
    wanted = np.clip([job.need for job in problem.jobs] - had, 0, totals(car, width, len(had)))
    room = problem.cap - base
    extra = level(wanted, Edges(car, slot, width), base, room, problem.price)
    if extra.sum() < wanted.sum():
        # The same levelling, from slots to cars, meets the small needs whole and cuts the large ones to equal amounts.
        shares = totals(car, level(room, Edges(slot, car, width), had, wanted), len(had))
        extra = level(shares, Edges(car, slot, width), base, room, problem.price)
    watts = problem.empty_schedule()
    watts[car, slot] = least + extra
    return watts
