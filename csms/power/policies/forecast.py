"""Serving whoever is most at risk of leaving short."""

import math
from collections.abc import Sequence

from csms.power.policies.car import Car, Terms
from csms.power.policies.claim import Claim
from csms.power.policies.crowd import Crowd
from csms.power.policies.sharing import share

_WEIGHT_ON_HAVING_LITTLE = 0.2
_LITTLE_WH = 1000
_GAIN = 0.025  # each amp counts as 2.5% less risk, so that cars at similar risk share
_LEAD = 0.5  # a running car is paused only for one at e^0.5 times its risk


def forecast(cars: Sequence[Car], terms: Terms) -> dict[int, int]:
    """Current goes where it is most likely to be missed, with more weight on cars that have had little."""
    return share(cars, terms, _claim, bound_waits=True)


def _claim(car: Car, _: Crowd) -> Claim:
    had = _WEIGHT_ON_HAVING_LITTLE * math.log(max(car.energy_wh, 0) + _LITTLE_WH)
    standing = had - math.log(car.outlook.risk(car.stayed_hours))
    return Claim(standing, _GAIN, start=standing - _LEAD if car.amps else standing)
