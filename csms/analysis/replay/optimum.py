"""The most that any schedule could deliver, knowing the future: a maximum flow from cars to spans of time."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow

from csms.analysis.replay.model import ReplayVisit, Supply
from csms.common.errors import Failure

MAX_EDGES = 30_000_000
_MAX_UNITS = 2**30  # the solver counts in 32 bits


def optimum_met(visits: Sequence[ReplayVisit], supply: Supply) -> float:
    """It may use any current up to the charger's, also below 6 A, and may switch at will. So it is an upper bound."""
    wanted = np.array([visit.energy_wh for visit in visits]) / supply.wh_per_amp_step
    bounds, places = np.unique([(visit.first_step, visit.end_step) for visit in visits], return_inverse=True)
    first, end = places.reshape(-1, 2).T
    present = (np.bincount(first, minlength=len(bounds)) - np.bincount(end, minlength=len(bounds))).cumsum()[:-1]
    steps, limit = np.diff(bounds), math.floor(supply.amps_for_cars)

    # Where the supply is enough for all who are there, each takes what it can. Only the rest needs solving.
    tight = present * supply.max_amps > limit
    free_before = np.concatenate(([0], np.where(tight, 0, steps).cumsum()))
    free = np.minimum(wanted, (free_before[end] - free_before[first]) * supply.max_amps)
    tight_before = np.concatenate(([0], tight.cumsum()))
    first, spans = tight_before[first], np.where(free < wanted, tight_before[end] - tight_before[first], 0)
    if spans.sum() > MAX_EDGES:
        raise Failure(
            "too many cars are plugged in at once for one replay; take a shorter period, or a smaller --scale"
        )
    if not spans.any():
        return float(free.sum() / wanted.sum())

    cars, steps = len(visits), steps[tight]
    car = np.arange(cars).repeat(spans)
    span = np.arange(len(car)) + (first + spans - spans.cumsum())[car]
    to_car = wanted - free
    to_span = np.minimum(steps[span] * supply.max_amps, to_car[car])
    to_sink = np.minimum(steps * limit, np.bincount(span, to_span, minlength=len(steps)))
    source, sink = cars + len(steps), cars + len(steps) + 1
    tails = np.concatenate((np.full(cars, source), car, cars + np.arange(len(steps))))
    heads = np.concatenate((np.arange(cars), cars + span, np.full(len(steps), sink)))
    capacities = np.concatenate((to_car, to_span, to_sink))
    units = _MAX_UNITS / capacities.max()
    graph = csr_array(
        ((capacities * units).round().astype(np.int32), (tails.astype(np.int32), heads.astype(np.int32))),
        shape=(sink + 1, sink + 1),
    )
    flow = maximum_flow(graph, source, sink).flow
    delivered = flow.data[flow.indptr[source] : flow.indptr[source + 1]].sum(dtype=np.int64) / units
    return min(1.0, float((free.sum() + delivered) / wanted.sum()))
