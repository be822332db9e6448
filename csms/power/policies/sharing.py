"""What policies have in common: turns, the paid levels, and aging."""

import math
from collections.abc import Callable, Sequence

from csms.power.policies.car import Car, Terms
from csms.power.policies.pouring import Claim, Pouring

# Cars that are paused too often fall asleep.
TURN_SECONDS = 15 * 60
# A paused car moves up by one paid level in this time.
AGING_SECONDS = 60 * 60


def share(cars: Sequence[Car], terms: Terms, claim_of: Callable[[Car], Claim]) -> dict[int, int]:
    """Serve the paid levels in order and then the rest, each by their claims. No level cuts a car's turn short."""
    pouring, turn_seconds = Pouring(cars, terms.room), terms.turn_seconds
    claims = {car.key: claim_of(car) for car in pouring.rivals}

    def order(car: Car) -> tuple[float, bool, float, int]:
        return claims[car.key].start, _just_paused(car, turn_seconds), claims[car.key].turn, car.key

    rivals = sorted(pouring.rivals, key=order)
    levels = sorted({_level(car) for car in rivals})
    held = [car for car in rivals if car.never_pause or (car.amps and car.seconds_since_switch < turn_seconds)]
    for car in sorted(held, key=lambda car: (not car.never_pause, not car.amps, _level(car))):
        pouring.start(car)
    for step, level in enumerate(levels):
        for car in _aged(rivals, levels[step + 1 :]):
            pouring.start(car)
        peers = [car for car in rivals if _level(car) == level]
        pouring.pour(peers, [claims[car.key] for car in peers])
    return pouring.finish()


def _level(car: Car) -> float:
    return car.paid_level or math.inf


def _just_paused(car: Car, turn_seconds: float) -> bool:
    """Such a car takes what is free, but pauses no other: the two would swap at every call."""
    return not car.amps and car.offered_hours > 0 and car.seconds_since_switch < turn_seconds


def _aged(cars: Sequence[Car], levels_below: Sequence[float]) -> list[Car]:
    """The cars of lower levels that have waited long enough for a turn ahead of this level, longest wait first."""
    if not levels_below:
        return []
    patience = {level: steps * AGING_SECONDS for steps, level in enumerate(levels_below, start=1)}
    aged = [car for car in cars if not car.amps and car.seconds_since_switch >= patience.get(_level(car), math.inf)]
    return sorted(aged, key=lambda car: -car.seconds_since_switch)
