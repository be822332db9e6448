"""Serving whoever is most at risk of leaving short."""

import math
from collections.abc import Sequence

from csms.power.policies.car import Car, Terms
from csms.power.policies.pouring import Claim
from csms.power.policies.sharing import share


def forecast(cars: Sequence[Car], terms: Terms) -> dict[int, int]:
    """Current goes where it is most likely to be missed, with more weight on cars that have had little."""
    return share(cars, terms, _claim)


def _claim(car: Car) -> Claim:
    hours = car.outlook.stay_hours(car.stayed_hours) - car.stayed_hours
    standing = math.log(hours) + 0.6 * math.log(car.energy_wh + 1000)
    return Claim(standing, gain=0.03, turn=standing)
