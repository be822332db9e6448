"""The two fair algorithms of WINSmartEV."""

from collections.abc import Sequence

from csms.power.policies.equal_shares import EqualShares
from csms.power.policies.rotation import share
from csms.power.policies.types import FIRST, Bid, Car, SharingLimits

# Under `fair`, a car whose share would not round to 6 A shares time instead. A running one holds on a little longer.
_STARTS_AT_AMPS, _RUNS_DOWN_TO_AMPS = 5.4, 4.9
# Under `fair-time`, a running car may get ahead by a part of the time that it has left; by less if that is a guess.
_LEAD, _LEAD_ON_A_GUESS = 0.15, 0.05


def fair(cars: Sequence[Car], terms: SharingLimits) -> dict[int, int]:
    """Equalise ρ = charge delivered / (circuit limit × stay), as it will be when each car leaves."""
    return share(cars, terms, fair_claim, bound_waits=True)


def fair_claim(car: Car, _: EqualShares) -> Bid:
    """A car stands at its mean current over its whole stay. That is ρ times the limit, which all cars share."""
    hours = car.outlook.stay_hours(car.stayed_hours)
    so_far, to_come = car.amp_hours / hours, 1 - car.stayed_hours / hours
    start = so_far + to_come * (_RUNS_DOWN_TO_AMPS if car.amps else _STARTS_AT_AMPS)
    return Bid(so_far, gain=to_come, turn=so_far, start=start if car.energy_wh > 0 else FIRST)


def fair_time(cars: Sequence[Car], terms: SharingLimits) -> dict[int, int]:
    """Equalise τ = charging time / stay, by serving whoever is heading for the lowest."""
    # Two cars end level if each counts on all of its remaining stay. In a crowd, more waiting is sure to come.
    to_expect = 1 if len(cars) <= 2 else 0.5
    return share(cars, terms, lambda car, _: _time_claim(car, to_expect), bound_waits=True)


def _time_claim(car: Car, to_expect: float) -> Bid:
    hours = car.outlook.stay_hours(car.stayed_hours)
    # The lead shrinks as the stay runs out: few switches at first, and a close result at the end.
    lead = 0 if not car.amps else _LEAD_ON_A_GUESS if car.outlook.need.stay_hours is None else _LEAD
    return Bid(turn=(car.offered_hours + (to_expect - lead) * (hours - car.stayed_hours)) / hours)
