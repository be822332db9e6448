"""The measures of a load profile, after Shukla, Sengupta and Patra."""

from typing import NamedTuple

import numpy as np

from csms.power.planning.problem import Floats


class LoadMetrics(NamedTuple):
    """How high and how uneven a load is. The names are those of the JSON output."""

    peak_kw: float
    load_factor: float  # equation 9: the mean load over the peak
    slope_variation_kw: float  # the mean size of a change, where the load changes
    mean_change_kw: float  # equation 8, with absolute changes: the same sum, over all slots


def measure(load_kw: Floats) -> LoadMetrics:
    """Return the measures of a load. It is 0 before the first slot and after the last, so switching on is a change."""
    if not load_kw.any():
        return LoadMetrics(0.0, 0.0, 0.0, 0.0)
    changes = np.abs(np.diff(load_kw, prepend=0, append=0))
    # Rounding to the watt leaves steps that are no change in load, and counting them would flatter the slope.
    steps = max(1, int(np.count_nonzero(changes > 0.0105)))
    peak, total = float(load_kw.max()), float(changes.sum())
    return LoadMetrics(peak, float(load_kw.mean()) / peak, total / steps, total / len(load_kw))
