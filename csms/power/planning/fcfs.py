"""First come, first served: the baseline."""

import numpy as np

from csms.power.planning.problem import ChargingJob, Ints, Problem


def fcfs(problem: Problem) -> Ints:
    watts, room = problem.empty_schedule(), problem.cap.copy()
    for car in by_arrival(problem.jobs):
        job = problem.jobs[car]
        watts[car, job.stay] = at_once(job, room[job.stay])
        room -= watts[car]
    return watts


def by_arrival(jobs: list[ChargingJob]) -> list[int]:
    return sorted(range(len(jobs)), key=lambda car: (jobs[car].start, not jobs[car].charging))


def at_once(job: ChargingJob, room: Ints) -> Ints:
    """In each slot of the stay, the highest level that there is room for, until the need is met."""
    levels = np.array((0, *job.levels))
    watts: Ints = levels[np.searchsorted(levels, room, side="right") - 1]
    watts[watts.cumsum() - watts >= job.need] = 0
    return watts
