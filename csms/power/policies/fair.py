"""The policies `fair` and `fair-time`, which are the two algorithms of WINSmartEV."""

from collections.abc import Sequence

from csms.power.policies.equal_shares import EqualShares
from csms.power.policies.rotation import share
from csms.power.policies.types import FIRST, Bid, Car, SharingLimits

_STARTS_AT_AMPS, _RUNS_DOWN_TO_AMPS = 5.4, 4.9
_LEAD, _LEAD_ON_A_GUESS = 0.15, 0.05


def fair(cars: Sequence[Car], limits: SharingLimits) -> dict[int, int]:
    """Equalise ρ = charge delivered / (circuit limit × stay), as it will be when each car leaves."""
    return share(cars, limits, fair_bid, bound_waits=True)


def fair_bid(car: Car, _: EqualShares) -> Bid:
    """Return a bid whose cost is the car's mean current over its whole stay. That is ρ times the shared limit.

    A car whose share would not round to 6 A takes turns instead. A running one holds on down to a slightly lower share.
    """
    hours = car.forecast.stay_hours(car.stayed_hours)
    so_far, to_come = car.amp_hours / hours, 1 - car.stayed_hours / hours
    start_cost = so_far + to_come * (_RUNS_DOWN_TO_AMPS if car.amps else _STARTS_AT_AMPS)
    return Bid(so_far, cost_per_amp=to_come, turn=so_far, start_cost=start_cost if car.energy_wh > 0 else FIRST)


def fair_time(cars: Sequence[Car], limits: SharingLimits) -> dict[int, int]:
    """Equalise τ = charging time / stay, by serving whoever is heading for the lowest."""
    # Two cars end level if each counts on all of its remaining stay. With more cars, more waiting is sure to come.
    to_expect = 1 if len(cars) <= 2 else 0.5
    return share(cars, limits, lambda car, _: _time_bid(car, to_expect), bound_waits=True)


def _time_bid(car: Car, to_expect: float) -> Bid:
    """Return a bid in which the lowest expected τ has the next turn.

    A running car has a lead: a part of the time that it has left, and a smaller part if its stay is only a guess.
    So there are few switches at first, and a close result at the end.
    """
    hours = car.forecast.stay_hours(car.stayed_hours)
    lead = 0 if not car.amps else _LEAD_ON_A_GUESS if car.forecast.need.stay_hours is None else _LEAD
    return Bid(turn=(car.offered_hours + (to_expect - lead) * (hours - car.stayed_hours)) / hours)
