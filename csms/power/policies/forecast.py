"""Serving whoever is most at risk of leaving short."""

import math
from collections.abc import Sequence

from csms.power.policies.equal_shares import EqualShares
from csms.power.policies.rotation import share
from csms.power.policies.types import Bid, Car, SharingLimits

# This trades demand met for the unluckiest tenth. Risk alone would let some cars leave nearly empty.
_WEIGHT_ON_HAVING_LITTLE = 0.4
_LITTLE_WH = 500  # about a turn at the least current
# An equal share of current counts as e^0.35 times less risk. So cars at similar risk share, in case we guess wrong.
_GAIN = 0.35
_LEAD = 0.3  # a running car is paused only for one at e^0.3 times its risk


def forecast(cars: Sequence[Car], terms: SharingLimits) -> dict[int, int]:
    """Current goes where it is most likely to be missed, with more weight on cars that have had little."""
    return share(cars, terms, _claim, bound_waits=True)


def _claim(car: Car, crowd: EqualShares) -> Bid:
    had_wh = car.energy_wh if car.energy_wh > 0 else 0
    risk = car.outlook.risk(car.stayed_hours, had_wh, crowd.amps_each * car.watts_per_amp)
    standing = math.log((had_wh + _LITTLE_WH) ** _WEIGHT_ON_HAVING_LITTLE / risk)
    return Bid(standing, _GAIN / crowd.amps_each, 0, standing - _LEAD if car.amps else standing)
