"""The queue for a turn, and the longest that a car may be paused."""

import math

from csms.power.policies.equal_shares import EqualShares
from csms.power.policies.types import Bids, Car
from csms.power.policies.water_filling import WaterFilling

MAX_WAIT_SECONDS = 2 * 3600
_DELAY_SECONDS = 5 * 60  # a turn may begin or end this late: a step of a replay, and far more than a live step


def place_in_queue(car: Car) -> float:
    """Return the car's place in the queue for a turn. The longest wait is lowest, and the longest run is highest."""
    return car.seconds_since_switch if car.amps else -car.seconds_since_switch - 1


def last_place_due(group: EqualShares, turn_seconds: float) -> float:
    """Return the place in the queue up to which cars get their least current, whatever their bids.

    A car falls due early enough for its whole group to have a turn before it. Where that would be less than a turn
    after it was paused, no time is left to choose in: all are due, and so take turns as under `equal`.
    """
    seconds = _wait_before(group.turns_to_wait, turn_seconds)
    return -seconds - 1 if seconds >= turn_seconds else math.inf


def reserve_for_overdue(filling: WaterFilling, bids: Bids, turn_seconds: float) -> None:
    """Let no new turn begin on the phases where a car in the last turn of its wait does not fit.

    The running cars go on instead. Otherwise a car that needs more than one turn frees would be passed for ever by
    cars that need less. `bids` has the due cars first.
    """
    last_turn = _wait_before(1, turn_seconds)
    short: set[int] = set()
    for car, _ in bids:
        if car.amps or not turn_seconds <= last_turn <= car.seconds_since_switch <= MAX_WAIT_SECONDS:
            break
        if not filling.start(car):
            short = filling.short_phases(car)
            break
    for car, _ in bids if short else ():
        if car.amps and filling.uses(car, short):
            filling.start(car)


def _wait_before(turns: int, turn_seconds: float) -> float:
    """Return the longest wait that leaves time for so many turns."""
    return MAX_WAIT_SECONDS - _DELAY_SECONDS * (1 + turns * math.ceil(turn_seconds / _DELAY_SECONDS))
