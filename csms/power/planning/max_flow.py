"""The linear programme behind `flatten`, solved exactly as a network flow.

Givers (cars) send what they have along edges of limited width to takers (slots). The totals that takers can receive
form a polymatroid, so one flow has at once the lowest highest total, the lowest second highest, and so on. It is found
by decomposition: aim at a level load, push a maximum flow, and where that falls short, split the takers at the minimum
cut and solve each side apart. That takes a handful of flows, and is far quicker than a general solver.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from csms.power.planning.problem import Floats, Ints


class Edges(NamedTuple):
    giver: Ints
    taker: Ints
    width: Ints


def totals(index: Ints, amounts: Ints, length: int) -> Ints:
    return np.bincount(index, amounts, length).astype(np.int64)


def pour(amount: int, base: Ints, room: Ints, price: Floats | None = None) -> Ints:
    """Share out an amount as water would settle on `base`, into the cheapest room first."""
    if amount >= room.sum():
        return room.copy()
    if price is not None:
        order = price.argsort()
        dearest = price[order[room[order].cumsum().searchsorted(amount)]]
        cheaper = room * (price < dearest)
        return np.where(price < dearest, room, pour(amount - int(cheaper.sum()), base, room * (price == dearest)))
    marks = np.concatenate([base, base + room])
    order = marks.argsort()
    marks, wet = marks[order], np.where(order < len(base), 1, -1).cumsum()
    volumes = (wet[:-1] * (marks[1:] - marks[:-1])).cumsum()
    at = volumes.searchsorted(amount, side="right")
    height = marks[at] + (amount - (volumes[at - 1] if at else 0)) // wet[at]
    shares: Ints = np.minimum(np.maximum(height - base, 0), room)
    shares[((base + shares == height) & (shares < room)).nonzero()[0][: amount - shares.sum()]] += 1
    return shares


def level(supply: Ints, edges: Edges, base: Ints, room: Ints, price: Floats | None = None) -> Ints:
    """The flow on each edge: as much as `room` lets in, as cheaply as can be, and then as level as can be on `base`.

    Givers and takers with lower numbers are matched first, which keeps each giver's flow in few runs.
    """
    flow, unsettled = np.zeros_like(edges.width), np.arange(len(edges.width))
    giver, taker, width = edges
    group = np.zeros(len(base), np.int64)
    while len(unsettled):
        supply = np.minimum(supply, totals(giver, width, len(supply)))
        giver_group = np.zeros_like(supply)
        giver_group[giver] = group[taker]
        aim, reach = np.zeros_like(base), np.minimum(room, totals(taker, width, len(base)))
        for label, amount in enumerate(totals(giver_group, supply, 1).tolist()):
            if amount:
                ours = (group == label).nonzero()[0]
                aim[ours] = pour(amount, base[ours], reach[ours], None if price is None else price[ours])
        flow[unsettled], spare = _push(supply, Edges(giver, taker, width), aim)

        short_groups = group[totals(taker, flow[unsettled], len(base)) < aim]
        left = np.isin(group, short_groups)[taker]
        unsettled, giver, taker, width = unsettled[left], giver[left], taker[left], width[left]
        # Each giver becomes two: one gives the starved takers all that it can, and the other has the rest.
        starved = np.minimum(supply, totals(giver, width * ~spare[taker], len(supply)))
        halves, giver = np.unique(2 * giver + spare[taker], return_inverse=True)
        supply = np.column_stack([starved, supply - starved]).ravel()[halves]
        group = np.unique(2 * group + spare, return_inverse=True)[1]
    return flow


def _push(supply: Ints, edges: Edges, aim: Ints) -> tuple[Ints, NDArray[np.bool_]]:
    """A maximum flow on each edge, and whether each taker could have had more than its aim."""
    givers, takers = 1 + np.arange(len(supply)), 1 + len(supply) + np.arange(len(aim))
    source, sink = 0, 1 + len(supply) + len(aim)
    tails = np.concatenate([np.full_like(givers, source), givers[edges.giver], takers]).astype(np.int32)
    heads = np.concatenate([givers, takers[edges.taker], np.full_like(takers, sink)]).astype(np.int32)
    widths = np.concatenate([supply, edges.width, aim]).astype(np.int32)
    network = csr_array((widths, (tails, heads)), shape=(sink + 1, sink + 1))
    flows = maximum_flow(network, source, sink).flow
    reached = np.zeros(sink + 1, np.bool_)
    reached[breadth_first_order(network - flows, source, return_predecessors=False)] = True
    return np.asarray(flows[givers[edges.giver], takers[edges.taker]], np.int64), reached[takers]
