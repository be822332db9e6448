"""What policies have in common: taking turns, and filling what is left amp by amp."""

import heapq
from collections.abc import Callable, Sequence

from csms.power.policies.car import Car
from csms.power.wiring import Room

# Cars that are paused too often fall asleep.
TURN_SECONDS = 15 * 60


def share(
    cars: Sequence[Car],
    room: Room,
    *,
    turn_order: Callable[[Car], tuple[float, ...]],
    standing: Callable[[Car, float], float],
) -> dict[int, int]:
    """Give cars their least current in `turn_order` while it fits, then each further amp to whoever stands lowest.

    `standing(car, amps)` says how well off a car is with that current.
    """
    shares = dict.fromkeys((car.key for car in cars), 0)
    queue: list[tuple[float, int, Car]] = []

    def line_up(car: Car) -> None:
        amps = shares[car.key]
        if amps < car.max_amps:
            # An amp stays with the car that has it until another's claim is clearly better, or it would hop about.
            heapq.heappush(queue, (standing(car, amps - 0.5 if amps < car.amps else amps), car.key, car))

    for car in sorted(cars, key=lambda car: (not _in_its_turn(car), turn_order(car), car.key)):
        if car.min_amps <= car.max_amps and room.free(car.lines) >= car.min_amps:
            room.take(car.lines, car.min_amps)
            shares[car.key] = car.min_amps
            line_up(car)
    while queue:
        _, key, car = heapq.heappop(queue)
        if room.free(car.lines) >= 1:
            room.take(car.lines, 1)
            shares[key] += 1
            line_up(car)
    return shares


def _in_its_turn(car: Car) -> bool:
    return car.amps > 0 and car.seconds_since_switch < TURN_SECONDS
