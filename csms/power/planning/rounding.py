"""Rounding the relaxation to a schedule that cars can follow: in each slot nothing, or at least the lowest level.

It alternates two steps. Each car picks the slots that suit it best beside the others. Then the relaxation is solved
again within those slots.
"""

import math

import numpy as np

from csms.power.planning.max_flow import water_fill
from csms.power.planning.problem import ChargingJob, Floats, Ints, Problem
from csms.power.planning.relaxation import solve_in_same_slots

_MAX_ROUNDS = 4


def round_schedule(problem: Problem, ideal: Ints) -> Ints:
    """Return a schedule near `ideal` that cars can follow."""
    return improve(problem, solve_in_same_slots(problem, _trim(problem, ideal)))


def improve(problem: Problem, watts: Ints) -> Ints:
    """Improve a schedule that cars can follow."""
    for _ in range(_MAX_ROUNDS):
        watts, load, moved = watts.copy(), watts.sum(axis=0), False
        for car, job in enumerate(problem.jobs):
            now, price = watts[car, job.stay], None if problem.price is None else problem.price[job.stay]
            others = load[job.stay] - now
            better = _better_slots(job, now, others, problem.cap[job.stay] - others, price)
            if better is not None:
                now[:], load[job.stay], moved = better, others + better, True
        if not moved:
            break
        watts = solve_in_same_slots(problem, watts)
    return watts


def _trim(problem: Problem, ideal: Ints) -> Ints:
    """Drop the slots with the least power, so that the lowest levels pass neither a car's need nor the cap."""
    watts = ideal.copy()
    for row, job in zip(watts, problem.jobs, strict=True):
        max_slots = max(job.need // job.levels[0], job.slots_at(-1))
        row[job.start + np.argsort(-row[job.stay], kind="stable")[max_slots:]] = 0
    lowest = np.array([job.levels[0] for job in problem.jobs])
    met = ideal.sum(axis=1) >= [job.need for job in problem.jobs]
    for slot in np.flatnonzero(lowest @ (watts > 0) > problem.cap):
        cars = watts[:, slot].nonzero()[0]
        cars = cars[np.lexsort((-watts[cars, slot], ~met[cars]))]
        watts[cars[lowest[cars].cumsum() > problem.cap[slot]], slot] = 0
    return watts


def _better_slots(job: ChargingJob, now: Ints, others: Ints, headroom: Ints, price: Floats | None) -> Ints | None:
    """Return the car's power through its stay in better slots, or None if its present ones are the best."""
    lowest = job.levels[0]
    headroom = np.minimum(headroom, job.levels[-1]) * (headroom >= lowest)
    if price is None and now.sum() >= job.need and _is_level(now, others, headroom, lowest):
        return None

    def score(watts: Ints) -> tuple[int, float, float]:
        cost = 0.0 if price is None else round(float(price @ watts), 6)
        return max(0, job.need - int(watts.sum())), cost, float(np.square(others + watts, dtype=np.float64).sum())

    ideal = water_fill(job.need, others, headroom, price)
    choices = np.lexsort((others, -ideal, headroom == 0))[: np.count_nonzero(headroom)]
    fewest = int(headroom[choices].cumsum().searchsorted(job.need)) + 1
    ideal_count = float(np.minimum(ideal / lowest, 1).sum())
    best = now
    for count in sorted({max(fewest, math.floor(ideal_count)), max(fewest, math.ceil(ideal_count))}):
        on, watts = choices[:count], np.zeros_like(now)
        rest = max(0, job.need - lowest * len(on))
        prices = None if price is None else price[on]
        watts[on] = lowest + water_fill(rest, others[on] + lowest, headroom[on] - lowest, prices)
        best = min(best, watts, key=score)
    return best if ((best > 0) != (now > 0)).any() else None


def _is_level(now: Ints, others: Ints, headroom: Ints, lowest: int) -> bool:
    """Return whether the load is so even, where the car could draw, that moving it is not worth the pauses."""
    load = others + now
    highest = load[now > 0].max()
    return bool(highest - load[now < headroom].min(initial=highest) <= min(lowest, highest // 200))
