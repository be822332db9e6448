"""Rectangle placement: Algorithms 1 to 4 of Shukla, Sengupta and Patra.

docs/explanation/planning.md lists the corrections.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from csms.power.planning.fcfs import at_once, by_arrival
from csms.power.planning.problem import ChargingJob, Ints, Problem

# The paper gives no value for either step.
_WINDOW_STEP_WATTS = 1000  # wI
_REFERENCE_STEPS = 50  # h is this fraction of the first load's range, which bounds the running time


class _Rectangle(NamedTuple):
    start: int
    end: int
    level: int
    watts: int


def _rectangle(job: ChargingJob, start: int, level: int) -> _Rectangle:
    return _Rectangle(start, start + job.slots_at(level), level, job.levels[level])


class _Profile:
    """The rectangles, by car in order of arrival, and the load that they make."""

    def __init__(self, problem: Problem) -> None:
        self.jobs, self.cap = problem.jobs, problem.cap
        self.load = np.zeros_like(problem.cap)
        self.placed: dict[int, _Rectangle] = {}

    def put(self, car: int, new: _Rectangle) -> None:
        self.load[new.start : new.end] += new.watts
        self.placed[car] = new

    def move(self, car: int, start: int, level: int) -> None:
        """Unless it would pass the cap."""
        old, new = self.placed[car], _rectangle(self.jobs[car], start, level)
        self.load[old.start : old.end] -= old.watts
        fits = (self.cap[new.start : new.end] - self.load[new.start : new.end]).min() >= new.watts
        self.put(car, new if fits else old)

    def is_below(self, span: _Rectangle, height: float) -> bool:
        # The first slot mostly settles it, at a tenth of the cost.
        return bool(self.load.item(span.start) < height and self.load[span.start : span.end].max() < height)

    def is_above(self, span: _Rectangle, height: float) -> bool:
        return bool(self.load.item(span.start) > height and self.load[span.start : span.end].min() > height)

    def load_factor(self) -> float:
        return float(self.load.mean() / max(1, self.load.max()))


def rectangles(problem: Problem, reference_steps: int = _REFERENCE_STEPS) -> Ints:
    """Algorithm 1."""
    profile = _Profile(problem)
    for car in by_arrival(problem.jobs):
        _place(profile, car)
    best, best_factor = dict(profile.placed), profile.load_factor()
    for reference in np.linspace(profile.load.min(), profile.load.max(), reference_steps, endpoint=False).tolist():
        _select_levels(profile, reference)
        _shift(profile, reference)
        if (factor := profile.load_factor()) > best_factor:
            best, best_factor = dict(profile.placed), factor
    return _schedule(problem, best)


def _place(profile: _Profile, car: int) -> None:
    """Algorithm 2: the first place that the rising window lets in. Only a cap can make it try other levels."""
    job = profile.jobs[car]
    load, room = profile.load[job.stay], profile.cap[job.stay] - profile.load[job.stay]
    for level in sorted(range(len(job.levels)), key=lambda level: abs(level - job.usual_level)):
        if (length := job.slots_at(level)) > len(load):
            continue
        starts = np.flatnonzero(sliding_window_view(room, length).min(axis=1) >= job.levels[level])
        if len(starts):
            windows = -(-sliding_window_view(load, length).max(axis=1)[starts] // _WINDOW_STEP_WATTS)
            start = starts[0 if job.charging else windows.argmin()]
            profile.put(car, _rectangle(job, job.start + int(start), level))
            return


def _select_levels(profile: _Profile, reference: float) -> None:
    """Algorithm 3: a level up where the load stays below the reference, and a level down where it stays above."""
    for car, now in profile.placed.items():
        job, higher, lower = profile.jobs[car], now.level + 1, now.level - 1
        if higher < len(job.levels) and profile.is_below(now, reference + now.watts - job.levels[higher]):
            profile.move(car, now.start, higher)
        elif (
            lower >= 0
            and now.start + job.slots_at(lower) <= job.end
            and profile.is_above(now, reference + now.watts - job.levels[lower])
        ):
            profile.move(car, now.start, lower)


def _shift(profile: _Profile, reference: float) -> None:
    """Algorithm 4: a rectangle that lies wholly under load above the reference moves to the end of its stay."""
    for car, now in profile.placed.items():
        job = profile.jobs[car]
        if now.end < job.end and not job.charging and profile.is_above(now, reference):
            profile.move(car, job.end - (now.end - now.start), now.level)


def _schedule(problem: Problem, placed: dict[int, _Rectangle]) -> Ints:
    """A car whose rectangle fits nowhere under the cap takes whatever room the others leave."""
    watts = problem.empty_schedule()
    for car, rectangle in placed.items():
        watts[car, rectangle.start : rectangle.end] = rectangle.watts
    room = problem.cap - watts.sum(axis=0)
    for car in by_arrival(problem.jobs):
        if car not in placed:
            job = problem.jobs[car]
            watts[car, job.stay] = at_once(job, room[job.stay])
            room -= watts[car]
    return watts
