"""The solver behind `flatten`: it spreads the cars' energy over time as evenly as possible, as a flow in a network.

A source is a car, and its supply is the energy that it needs. A sink is a slot, and its headroom is what the cap
leaves. An edge joins a car to each slot of its stay, and its capacity is the car's highest power.
The flow along an edge is then the car's power in that slot, and the flow into a sink is the load.

1. Aim at a level load. Spread all the supply over the sinks, as if any source could reach any sink (`water_fill`).
2. Find a maximum flow in which no sink takes more than its aim. If each gets its aim, that flow is the answer.
3. Otherwise split the sinks in two, at the minimum cut. The saturated sinks have their aim, and sources with supply
   left over can reach them, so their load must be higher. The others are starved, and their load must be lower.
4. Each source gives the starved sinks all that it can, and keeps the rest for the saturated ones. That makes two
   separate problems. Go back to step 1 for both.

For example, car A needs 6 in slot 0, and car B needs 2 in slot 0 or 1. The first aim is 4 and 4, but slot 1 can get
only B's 2, so it is starved. After the split, slot 0 has A's 6 and slot 1 has B's 2.

This is exact, because the totals that the sinks can receive form a polymatroid. So one flow has at once the lowest
highest total, the lowest second highest, and so on. It takes a handful of flows, and is far quicker than a general
solver of linear programmes.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from csms.power.planning.problem import Floats, Ints


class Edges(NamedTuple):
    """The edges from sources to sinks. Each array has one element for each edge."""

    source: Ints
    sink: Ints
    capacity: Ints


def totals(index: Ints, amounts: Ints, length: int) -> Ints:
    """Return the sum of the amounts for each index."""
    return np.bincount(index, amounts, length).astype(np.int64)


def water_fill(amount: int, base: Ints, headroom: Ints, price: Floats | None = None) -> Ints:
    """Share out an amount as water would settle on `base`, with no share above its `headroom`.

    With a `price`, the cheapest places are filled first, and only those at the last price are levelled.
    """
    if amount >= headroom.sum():
        return headroom.copy()
    if price is not None:
        order = price.argsort()
        dearest = price[order[headroom[order].cumsum().searchsorted(amount)]]
        cheaper = headroom * (price < dearest)
        rest = water_fill(amount - int(cheaper.sum()), base, headroom * (price == dearest))
        return np.where(price < dearest, headroom, rest)
    heights = np.concatenate([base, base + headroom])  # at which a place begins to fill, and at which it is full
    order = heights.argsort()
    heights, filling = heights[order], np.where(order < len(base), 1, -1).cumsum()
    volumes = (filling[:-1] * (heights[1:] - heights[:-1])).cumsum()
    at = volumes.searchsorted(amount, side="right")
    level = heights[at] + (amount - (volumes[at - 1] if at else 0)) // filling[at]
    shares: Ints = np.minimum(np.maximum(level - base, 0), headroom)
    shares[((base + shares == level) & (shares < headroom)).nonzero()[0][: amount - shares.sum()]] += 1  # the remainder
    return shares


def flattest_flow(supply: Ints, edges: Edges, base: Ints, headroom: Ints, price: Floats | None = None) -> Ints:
    """Return the flow on each edge: as much as `headroom` lets in, at the lowest cost, and then the most level.

    `base` is the load that each sink has already. A group is the sinks of one separate problem; all groups are solved
    in one network. Lower numbers are matched first, which keeps each source's flow in few runs.
    """
    flow, unsettled = np.zeros_like(edges.capacity), np.arange(len(edges.capacity))
    source, sink, capacity = edges
    group = np.zeros(len(base), np.int64)
    while len(unsettled):
        supply = np.minimum(supply, totals(source, capacity, len(supply)))
        source_group = np.zeros_like(supply)
        source_group[source] = group[sink]
        aim, max_inflow = np.zeros_like(base), np.minimum(headroom, totals(sink, capacity, len(base)))
        for label, amount in enumerate(totals(source_group, supply, 1).tolist()):
            if amount:
                sinks = (group == label).nonzero()[0]
                aim[sinks] = water_fill(amount, base[sinks], max_inflow[sinks], None if price is None else price[sinks])

        network, flows = solve_network(supply, Edges(source, sink, capacity), aim)
        first_sink = 1 + len(supply)
        flow[unsettled] = flows[1 + source, first_sink + sink]
        reached = breadth_first_order(network - flows, 0, return_predecessors=False)
        saturated = np.isin(first_sink + np.arange(len(base)), reached, kind="table")

        short_groups = group[totals(sink, flow[unsettled], len(base)) < aim]
        left = np.isin(group, short_groups)[sink]
        unsettled, source, sink, capacity = unsettled[left], source[left], sink[left], capacity[left]
        # Each source becomes two: one gives the starved sinks all that it can, and the other has the rest.
        to_starved = np.minimum(supply, totals(source, capacity * ~saturated[sink], len(supply)))
        halves, source = np.unique(2 * source + saturated[sink], return_inverse=True)
        supply = np.column_stack([to_starved, supply - to_starved]).ravel()[halves]
        group = np.unique(2 * group + saturated, return_inverse=True)[1]
    return flow


def solve_network(supply: Ints, edges: Edges, max_inflow: Ints) -> tuple[csr_array, csr_array]:
    """Return the capacities of the network and a maximum flow through it, each as a matrix from node to node.

    Node 0 feeds each source with its supply. Then come the sources, the sinks, and a last node that drains each sink.
    """
    sources, sinks = 1 + np.arange(len(supply)), 1 + len(supply) + np.arange(len(max_inflow))
    drain = 1 + len(supply) + len(max_inflow)
    tails = np.concatenate([np.zeros_like(sources), sources[edges.source], sinks], dtype=np.int32)
    heads = np.concatenate([sources, sinks[edges.sink], np.full_like(sinks, drain)], dtype=np.int32)
    capacities = np.concatenate([supply, edges.capacity, max_inflow], dtype=np.int32)
    network = csr_array((capacities, (tails, heads)), shape=(drain + 1, drain + 1))
    return network, maximum_flow(network, 0, drain).flow
