"""The policy `forecast`: serve the car that is most at risk of leaving short."""

import math
from collections.abc import Sequence

from csms.power.policies.equal_shares import EqualShares
from csms.power.policies.rotation import share
from csms.power.policies.types import Bid, Car, SharingLimits

_WEIGHT_ON_HAVING_LITTLE = 0.4
_LITTLE_WH = 500  # about a turn at the least current
_COST_OF_EQUAL_SHARE = 0.35
_LEAD = 0.3  # a running car is paused only for one at e^0.3 times its risk


def forecast(cars: Sequence[Car], limits: SharingLimits) -> dict[int, int]:
    """Give current where it is most likely to be missed, with more weight on cars that have had little."""
    return share(cars, limits, _bid, bound_waits=True)


def _bid(car: Car, group: EqualShares) -> Bid:
    """Return a bid whose cost falls with the logarithm of the car's risk.

    Risk alone would let some cars leave nearly empty. So having had little lowers the cost too, which helps the
    unluckiest tenth at some loss in demand met. An equal share of current counts as e^0.35 times less risk,
    so that cars at a similar risk share, in case the guess is wrong.
    """
    had_wh = car.energy_wh if car.energy_wh > 0 else 0
    risk = car.forecast.risk(car.stayed_hours, had_wh, group.amps_each * car.watts_per_amp)
    cost = math.log((had_wh + _LITTLE_WH) ** _WEIGHT_ON_HAVING_LITTLE / risk)
    return Bid(cost, _COST_OF_EQUAL_SHARE / group.amps_each, 0, cost - _LEAD if car.amps else cost)
