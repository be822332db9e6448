"""The car park of Table I in Shukla, Sengupta and Patra. Slot 0 is 07:00."""

import math
import random

from csms.power.model.time import SLOTS_PER_HOUR
from csms.power.planning.request import PlanRequest

OPENING_HOUR = 7

_ARRIVALS = (0, 10 * SLOTS_PER_HOUR)  # 07:00 to 17:00
_DEPARTURES = (1 * SLOTS_PER_HOUR, 19 * SLOTS_PER_HOUR)  # 08:00 to 02:00
_KWH = (15, 49)
_LEVELS_KW = ((2, 4), (16, 20, 24), (48, 54, 60))


def car_park(cars: int, seed: int) -> list[PlanRequest]:
    """Return random cars in order of arrival. One that cannot fill at level 2, where all start, is drawn again."""
    rng, drawn = random.Random(seed), list[PlanRequest]()
    while len(drawn) < cars:
        levels = tuple(float(rng.choice(options)) for options in _LEVELS_KW)
        arrival, departure = rng.randint(*_ARRIVALS), rng.randint(*_DEPARTURES)
        car = PlanRequest(arrival, departure, round(rng.uniform(*_KWH), 1), levels)
        if car.arrival + math.ceil(car.energy_kwh * SLOTS_PER_HOUR / levels[1]) <= car.departure:
            drawn.append(car)
    return sorted(drawn, key=lambda car: car.arrival)
