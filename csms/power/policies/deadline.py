"""The policy `deadline`: meet stated needs, the one with the least slack first."""

import math
from collections.abc import Sequence
from dataclasses import replace

from csms.power.model.circuits import AvailableCurrent
from csms.power.policies.equal_shares import EqualShares
from csms.power.policies.fair import fair, fair_bid
from csms.power.policies.queue import last_place_due, place_in_queue
from csms.power.policies.rotation import share
from csms.power.policies.types import FIRST, Bid, Car, SharingLimits

_LAST = 1e6  # a cost after that of every stated need: hours of slack that no car has
_HORIZON_HOURS = 1.0  # cars whose slack differs by less than this share the current
_LEAD_HOURS, _LEAD_OF_SLACK = 0.25, 0.5
_MAX_SETTLING = 2
_MAX_CARS_TO_SETTLE = 100  # a larger site has a switch in most steps, and each would take three times as long
_TAPER_HOURS = 5 / 60
_HURRY_HOURS = 0.3  # a car that leaves sooner is not tapered


def deadline(cars: Sequence[Car], limits: SharingLimits) -> dict[int, int]:
    """Give drivers who state nothing their `fair` share, and the rest to the stated needs with the least slack."""
    stated = {car.key for car in cars if _has_open_need(car)}
    if not stated:
        return fair(cars, limits)
    if len(stated) == len(cars):
        return _by_slack(cars, stated, {}, limits)
    fair_shares, available = _fair_shares(cars, stated, limits), AvailableCurrent(limits.available.left)
    shares = _by_slack(cars, stated, fair_shares, limits._replace(available=available))
    # A start or a pause changes the fair shares. Settle them now, or the next call would switch other cars.
    for _ in range(_MAX_SETTLING if len(cars) <= _MAX_CARS_TO_SETTLE else 0):
        if all(bool(shares[car.key]) == bool(car.amps) for car in cars if car.key not in stated):
            break
        settled = _fair_shares([_switched(car, shares[car.key]) for car in cars], stated, limits)
        if all(settled[key] == amps for key, amps in fair_shares.items() if key not in stated):
            break
        fair_shares, available = settled, AvailableCurrent(limits.available.left)
        shares = _by_slack(cars, stated, fair_shares, limits._replace(available=available))
    limits.available.left.update(available.left)
    return shares


def _fair_shares(cars: Sequence[Car], stated: set[int], limits: SharingLimits) -> dict[int, int]:
    as_new = [_as_new(car, limits.turn_seconds) if car.key in stated else car for car in cars]
    return share(as_new, limits._replace(available=AvailableCurrent(limits.available.left)), fair_bid)


def _switched(car: Car, amps: int) -> Car:
    return replace(car, amps=amps, seconds_since_switch=car.seconds_since_switch * (bool(amps) == bool(car.amps)))


def _by_slack(
    cars: Sequence[Car], stated: set[int], fair_shares: dict[int, int], limits: SharingLimits
) -> dict[int, int]:
    """Return the amps for each car: the fair shares first, and then the stated needs by their slack."""
    free = {path: limits.available.free(path) for path in {car.lines for car in cars}}
    untapered = {car.key: car for car in cars}

    def bid(car: Car, group: EqualShares) -> Bid:
        if car.key in stated:
            return _slack_bid(untapered[car.key], free[car.lines])
        return _fair_bid_first(car, group, fair_shares[car.key], limits.turn_seconds)

    tapered = [_tapered(car) if car.key in stated else car for car in cars]
    shares = share(tapered, limits, bid)
    for car, tapered_car in zip(cars, tapered, strict=True):
        if tapered_car is not car and shares[car.key]:  # a tapered car keeps what nobody else wants
            more = max(0, min(car.max_amps - shares[car.key], limits.available.free(car.lines)))
            limits.available.take(car.lines, more)
            shares[car.key] += more
    return shares


def _as_new(car: Car, turn_seconds: float) -> Car:
    """Return the car without what this policy did to it, which must not feed back into the others' shares.

    Under `fair` a car with no energy starts first, and then keeps its turn. So its first turn's energy is left out.
    """
    is_first_turn = car.offered_hours * 3600 < turn_seconds
    return replace(car, amps=0, offered_hours=0, energy_wh=0 if is_first_turn else car.energy_wh)


def _has_open_need(car: Car) -> bool:
    energy_wh, stay_hours = car.forecast.need
    return energy_wh is not None and car.energy_wh < energy_wh and (stay_hours is None or car.stayed_hours < stay_hours)


def _missing_amp_hours(car: Car) -> float:
    return (car.forecast.need.energy_wh or 0) / car.watts_per_amp - car.amp_hours


def _tapered(car: Car) -> Car:
    """Return the car with a lower maximum, if it is nearly full.

    It takes minutes to see that a car is full, and its share is idle until then. So that share should be small.
    """
    amps = max(car.min_amps, math.ceil(_missing_amp_hours(car) / _TAPER_HOURS))
    if amps >= car.max_amps or car.forecast.stay_hours(car.stayed_hours) < car.stayed_hours + _HURRY_HOURS:
        return car
    return replace(car, max_amps=amps)


def _slack_bid(car: Car, free_amps: int) -> Bid:
    """Return a bid whose cost is the car's slack.

    That is how long it could wait, and still be done in time with all that its charger and circuit can give.
    A running car has a lead, so that it is paused only for one with much less slack. The lead shrinks with the slack.
    """
    max_amps = max(min(car.max_amps, free_amps), 1)
    to_come = car.forecast.stay_hours(car.stayed_hours) - car.stayed_hours
    slack = to_come - _missing_amp_hours(car) / max_amps
    lead = _LEAD_HOURS + _LEAD_OF_SLACK * abs(slack) if car.amps else 0
    return Bid(slack, _HORIZON_HOURS / max_amps, start_cost=slack - lead)


def _fair_bid_first(car: Car, group: EqualShares, fair_share: int, turn_seconds: float) -> Bid:
    """Return the bid of a car with no stated need: its fair share before every stated need, and the rest after them.

    It is due for a turn no sooner than under `equal`. Otherwise a large group would leave nothing for stated needs.
    """
    bid, place = fair_bid(car, group), place_in_queue(car)
    is_due = place <= min(last_place_due(group, turn_seconds), -group.turns_to_wait * turn_seconds - 1)
    start_cost = FIRST if fair_share or is_due else _LAST
    return Bid(_LAST + bid.cost, bid.cost_per_amp, place if is_due else bid.turn, start_cost, owed_amps=fair_share)
