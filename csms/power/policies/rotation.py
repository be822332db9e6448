"""The rules that hold under every policy: turns, paid levels, and moving up a level by waiting."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

from csms.power.policies.equal_shares import EqualShares
from csms.power.policies.queue import last_place_due, place_in_queue, reserve_for_overdue
from csms.power.policies.types import FIRST, Bid, Bids, Car, SharingLimits
from csms.power.policies.water_filling import WaterFilling

TURN_SECONDS = 15 * 60  # cars that are paused more often fall asleep
AGING_SECONDS = 60 * 60  # a paused car moves up by one paid level in this time
_UNPAID = math.inf


def share(
    cars: Sequence[Car], limits: SharingLimits, bid_for: Callable[[Car, EqualShares], Bid], *, bound_waits: bool = False
) -> dict[int, int]:
    """Return the amps for each car: the paid levels in order and then the rest, each by their bids.

    First come the cars that are never paused, and those in the middle of a turn, so no level cuts a turn short.
    With `bound_waits`, a car that nears the longest wait gets its least current ahead of any bid.
    """
    filling, turn_seconds = WaterFilling(cars, limits.available), limits.turn_seconds
    ranked = []  # in the order in which cars ask for their least current
    for group in filling.groups:
        last_due = last_place_due(group, turn_seconds) if bound_waits else None
        for car in group.cars:
            bid = bid_for(car, group)
            if last_due is not None and (place := place_in_queue(car)) <= last_due:
                bid.start_cost, bid.turn = FIRST, place
            # A car that was just paused takes what is free, but pauses no other: the two would swap at every call.
            just_paused = not car.amps and car.offered_hours > 0 and car.seconds_since_switch < turn_seconds
            ranked.append((car.paid_level or _UNPAID, bid.start_cost, just_paused, bid.turn, car.key, car, bid))
    ranked.sort()

    levels: defaultdict[float, list[tuple[Car, Bid]]] = defaultdict(list)
    must_run = []
    for level, _, _, _, _, car, bid in ranked:
        levels[level].append((car, bid))
        if car.never_pause or (car.amps and car.seconds_since_switch < turn_seconds):
            must_run.append(car)
    for car in sorted(must_run, key=lambda car: (not car.never_pause, not car.amps)):
        filling.start(car)
    waiting = [*levels.values()]
    while waiting:
        bids = waiting.pop(0)
        for car in _aged(waiting) if waiting else ():
            filling.start(car)
        if bound_waits:
            reserve_for_overdue(filling, bids, turn_seconds)
        filling.fill(bids)
    return filling.finish()


def _aged(levels_below: Sequence[Bids]) -> list[Car]:
    """Return the cars of lower levels that have waited long enough to go ahead of this level, longest wait first."""
    aged = [
        car
        for steps, bids in enumerate(levels_below, start=1)
        for car, _ in bids
        if not car.amps and car.seconds_since_switch >= steps * AGING_SECONDS
    ]
    return sorted(aged, key=lambda car: (-car.seconds_since_switch, car.key))
