"""What policies have in common: turns, the paid levels, and aging."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

from csms.power.policies.equal_shares import EqualShares
from csms.power.policies.queue import clear_the_way, last_place_due, place_in_queue
from csms.power.policies.types import FIRST, Bid, Car, SharingLimits
from csms.power.policies.water_filling import WaterFilling

# Cars that are paused too often fall asleep.
TURN_SECONDS = 15 * 60
# A paused car moves up by one paid level in this time.
AGING_SECONDS = 60 * 60

_UNPAID = math.inf


def share(
    cars: Sequence[Car], terms: SharingLimits, claim_of: Callable[[Car, EqualShares], Bid], *, bound_waits: bool = False
) -> dict[int, int]:
    """Serve the paid levels in order and then the rest, each by their claims. No level cuts a car's turn short."""
    pouring, turn_seconds = WaterFilling(cars, terms.room), terms.turn_seconds
    ranked = []
    for crowd in pouring.crowds:
        last_due = last_place_due(crowd, turn_seconds) if bound_waits else None
        for car in crowd.cars:
            claim = claim_of(car, crowd)
            if last_due is not None and (place := place_in_queue(car)) <= last_due:
                claim.start, claim.turn = FIRST, place
            # A car that was just paused takes what is free, but pauses no other: the two would swap at every call.
            just_paused = not car.amps and car.offered_hours > 0 and car.seconds_since_switch < turn_seconds
            ranked.append((car.paid_level or _UNPAID, claim.start, just_paused, claim.turn, car.key, car, claim))
    ranked.sort()

    levels: defaultdict[float, list[tuple[Car, Bid]]] = defaultdict(list)
    held = []
    for level, _, _, _, _, car, claim in ranked:
        levels[level].append((car, claim))
        if car.never_pause or (car.amps and car.seconds_since_switch < turn_seconds):
            held.append(car)
    for car in sorted(held, key=lambda car: (not car.never_pause, not car.amps)):
        pouring.start(car)
    waiting = [*levels.values()]
    while waiting:
        claims = waiting.pop(0)
        for car in _aged(waiting) if waiting else ():
            pouring.start(car)
        if bound_waits:
            clear_the_way(pouring, claims, turn_seconds)
        pouring.pour(claims)
    return pouring.finish()


def _aged(levels_below: Sequence[Sequence[tuple[Car, Bid]]]) -> list[Car]:
    """The cars of lower levels that have waited long enough for a turn ahead of this level, longest wait first."""
    aged = [
        car
        for steps, claims in enumerate(levels_below, start=1)
        for car, _ in claims
        if not car.amps and car.seconds_since_switch >= steps * AGING_SECONDS
    ]
    return sorted(aged, key=lambda car: (-car.seconds_since_switch, car.key))
