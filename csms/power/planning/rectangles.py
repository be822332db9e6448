"""The planner `rectangles`: Algorithms 1 to 4 of Shukla, Sengupta and Patra.

Each car gets one unbroken charge at one power, which is a rectangle in a chart of the load.
docs/explanation/planning.md lists the corrections to the paper.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from csms.power.planning.fcfs import by_arrival, fill_by_arrival
from csms.power.planning.problem import ChargingJob, Ints, Problem

_WINDOW_STEP_WATTS = 1000  # the paper's wI; it gives no value for this or for h
_REFERENCE_STEPS = 50  # h is this fraction of the first load's range, which bounds the running time


class _Rectangle(NamedTuple):
    start: int
    end: int
    level: int
    watts: int


def _rectangle(job: ChargingJob, start: int, level: int) -> _Rectangle:
    return _Rectangle(start, start + job.slots_at(level), level, job.levels[level])


class _Placement:
    """The rectangles, by car in order of arrival, and the load that they make."""

    def __init__(self, problem: Problem) -> None:
        self.jobs, self.cap = problem.jobs, problem.cap
        self.load = np.zeros_like(problem.cap)
        self.placed: dict[int, _Rectangle] = {}

    def put(self, car: int, new: _Rectangle) -> None:
        self.load[new.start : new.end] += new.watts
        self.placed[car] = new

    def move(self, car: int, start: int, level: int) -> None:
        """Move a car's rectangle, unless it would pass the cap."""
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
    """Place the rectangles, adjust them towards a rising reference load, and keep the flattest (Algorithm 1).

    A car whose rectangle fits nowhere under the cap takes whatever the others leave.
    """
    placement = _Placement(problem)
    for car in by_arrival(problem.jobs):
        _place(placement, car)
    best, best_factor = dict(placement.placed), placement.load_factor()
    for reference in np.linspace(placement.load.min(), placement.load.max(), reference_steps, endpoint=False).tolist():
        _select_levels(placement, reference)
        _shift(placement, reference)
        if (factor := placement.load_factor()) > best_factor:
            best, best_factor = dict(placement.placed), factor
    watts = problem.empty_schedule()
    for car, rectangle in best.items():
        watts[car, rectangle.start : rectangle.end] = rectangle.watts
    return fill_by_arrival(problem, watts, placed=best)


def _place(placement: _Placement, car: int) -> None:
    """Put a car at the first place that the rising window lets in (Algorithm 2). Only a cap changes its level."""
    job = placement.jobs[car]
    load, headroom = placement.load[job.stay], placement.cap[job.stay] - placement.load[job.stay]
    for level in sorted(range(len(job.levels)), key=lambda level: abs(level - job.usual_level)):
        if (length := job.slots_at(level)) > len(load):
            continue
        starts = np.flatnonzero(sliding_window_view(headroom, length).min(axis=1) >= job.levels[level])
        if len(starts):
            windows = -(-sliding_window_view(load, length).max(axis=1)[starts] // _WINDOW_STEP_WATTS)
            start = starts[0 if job.charging else windows.argmin()]
            placement.put(car, _rectangle(job, job.start + int(start), level))
            return


def _select_levels(placement: _Placement, reference: float) -> None:
    """Go a level up where the load stays below the reference, and a level down where it stays above (Algorithm 3)."""
    for car, now in placement.placed.items():
        job, higher, lower = placement.jobs[car], now.level + 1, now.level - 1
        can_slow_down = lower >= 0 and now.start + job.slots_at(lower) <= job.end
        if higher < len(job.levels) and placement.is_below(now, reference + now.watts - job.levels[higher]):
            placement.move(car, now.start, higher)
        elif can_slow_down and placement.is_above(now, reference + now.watts - job.levels[lower]):
            placement.move(car, now.start, lower)


def _shift(placement: _Placement, reference: float) -> None:
    """Move each rectangle that lies wholly under load above the reference to the end of its stay (Algorithm 4)."""
    for car, now in placement.placed.items():
        job = placement.jobs[car]
        if now.end < job.end and not job.charging and placement.is_above(now, reference):
            placement.move(car, job.end - (now.end - now.start), now.level)
