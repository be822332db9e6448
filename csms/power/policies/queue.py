"""The queue for a turn, and the longest that a car may be paused."""

import math
from collections.abc import Sequence

from csms.power.policies.equal_shares import EqualShares
from csms.power.policies.types import Bid, Car
from csms.power.policies.water_filling import WaterFilling

MAX_WAIT_SECONDS = 2 * 3600
# A turn may begin or end this much late. It is a step of a replay, and far more than a live controller takes.
_DELAY_SECONDS = 5 * 60


def place_in_queue(car: Car) -> float:
    """The longest wait goes first, and the longest run gives way."""
    return car.seconds_since_switch if car.amps else -car.seconds_since_switch - 1


def last_place_due(crowd: EqualShares, turn_seconds: float) -> float:
    """Cars up to this place in the queue get their least current, whatever their claims.

    A car falls due early enough for the whole crowd to have a turn before it. Where that would be less than a turn
    after it was paused, no time is left to choose in: all are due, and so take turns as under `equal`.
    """
    seconds = _wait_before(crowd.turns_to_wait, turn_seconds)
    return -seconds - 1 if seconds >= turn_seconds else math.inf


def clear_the_way(pouring: WaterFilling, claims: Sequence[tuple[Car, Bid]], turn_seconds: float) -> None:
    """A car that needs more than one turn frees would be passed for ever by cars that need less.

    So in the last turn of its wait, the running cars go on and no new turn begins. `claims` has the due cars first.
    """
    last_turn = _wait_before(1, turn_seconds)
    short: set[int] = set()
    for car, _ in claims:
        if car.amps or not turn_seconds <= last_turn <= car.seconds_since_switch <= MAX_WAIT_SECONDS:
            break
        if not pouring.start(car):
            short = pouring.short_lines(car)
            break
    for car, _ in claims if short else ():
        if car.amps and pouring.uses(car, short):
            pouring.start(car)


def _wait_before(turns: int, turn_seconds: float) -> float:
    """The longest wait that leaves time for so many turns."""
    return MAX_WAIT_SECONDS - _DELAY_SECONDS * (1 + turns * math.ceil(turn_seconds / _DELAY_SECONDS))
