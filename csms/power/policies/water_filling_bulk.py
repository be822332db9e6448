"""A short cut for large sites: the amps that cars are sure to get need not be poured one by one."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from csms.power.policies.types import Bid, Car

_HALVINGS = 12

Floats = NDArray[np.float64]


def sure_amps(
    claims: Sequence[tuple[Car, Bid]], held: list[int], lines: list[list[int]], left: list[int]
) -> tuple[list[int], list[int]]:
    """Each car's amps, and what is then left on each line.

    A line has a level up to which all that its cars ask for fits. A car is sure of what it asks below all its lines'.
    """
    rows = [(c.standing, c.gain, c.start, c.owed_amps, car.min_amps, car.max_amps) for car, c in claims]
    table = np.vstack((np.fromiter(itertools.chain(*rows), float).reshape(len(rows), -1).T, held))
    table[1] = np.maximum(table[1], 1e-9)
    counts = np.array([*map(len, lines)])
    user, line = np.arange(len(claims)).repeat(counts), np.fromiter(itertools.chain(*lines), int)
    uses, room = table.take(user, axis=1), np.array(left)

    standing, gain, start, _, least, most, _ = table
    marks = [start, *(standing + gain * amps for amps in (least, (least + most) / 2, most))]
    levels = np.unique(np.concatenate(([-np.inf], *marks)))
    ranks = np.arange(len(levels))
    low, step = np.zeros(len(left)), ranks[-1] / 2
    for _ in range(_HALVINGS):
        level = np.interp(low + step, ranks[1:], levels[1:])
        low += step * (np.bincount(line, _more(uses, level[line], 1.5), len(left)) <= room)
        step /= 2
    level = np.where(low, np.interp(low, ranks[1:], levels[1:]), -np.inf)
    more = _more(table, np.minimum.reduceat(level[line], counts.cumsum() - counts), 0.5)
    return (held + more).astype(int).tolist(), (room - np.bincount(line, more[user], len(left))).astype(int).tolist()


def _more(table: Floats, level: Floats, margin: float) -> Floats:
    """What cars ask for up to a level, beyond what they hold. The margin errs upwards at 1.5 and downwards at 0.5."""
    standing, gain, start, owed, least, most, held = table
    amps = np.maximum(np.floor((level - standing) / gain + margin), np.maximum(least, owed))
    more: Floats = (np.minimum(amps, most) - held) * (start < level if margin < 1 else start <= level)
    return more
