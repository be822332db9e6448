"""The planner `fcfs`: first come, first served. It is the baseline for the others."""

from collections.abc import Container

import numpy as np

from csms.power.planning.problem import ChargingJob, Ints, Problem


def fcfs(problem: Problem) -> Ints:
    """Plan each car at once, in order of arrival."""
    return fill_by_arrival(problem, problem.empty_schedule())


def fill_by_arrival(problem: Problem, watts: Ints, placed: Container[int] = ()) -> Ints:
    """Add to a schedule the cars that are not yet `placed`, in order of arrival, and return it.

    In each slot of its stay a car gets its highest level that fits under the cap, until its need is met.
    """
    headroom = problem.cap - watts.sum(axis=0)
    for car in by_arrival(problem.jobs):
        if car not in placed:
            job = problem.jobs[car]
            levels = np.array((0, *job.levels))
            highest = levels[np.searchsorted(levels, headroom[job.stay], side="right") - 1]
            watts[car, job.stay] = highest * (highest.cumsum() - highest < job.need)
            headroom -= watts[car]
    return watts


def by_arrival(jobs: list[ChargingJob]) -> list[int]:
    """Return the places of the jobs in order of arrival. Within one slot, a car that is charging comes first."""
    return sorted(range(len(jobs)), key=lambda car: (jobs[car].start, not jobs[car].charging))
