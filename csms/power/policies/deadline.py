"""Meeting stated needs, least slack first."""

import math
from collections.abc import Sequence
from dataclasses import replace

from csms.power.model.circuits import AvailableCurrent
from csms.power.policies.equal_shares import EqualShares
from csms.power.policies.fair import fair, fair_claim
from csms.power.policies.queue import last_place_due, place_in_queue
from csms.power.policies.rotation import share
from csms.power.policies.types import FIRST, Bid, Car, SharingLimits

_FAR = 1e6  # hours of slack that no car has
_HORIZON_HOURS = 1.0  # cars whose slack differs by less than this share the current
# A running car is paused only for one with much less slack. That lead shrinks as time runs out.
_LEAD_HOURS, _LEAD_OF_SLACK = 0.25, 0.5
_TAPER_HOURS = 5 / 60
_HURRY_HOURS = 0.3  # a car that leaves sooner is not tapered


def deadline(cars: Sequence[Car], terms: SharingLimits) -> dict[int, int]:
    """Drivers who state nothing get their `fair` share, and the rest goes to the stated needs with the least slack."""
    stated = {car.key for car in cars if _has_open_need(car)}
    if not stated:
        return fair(cars, terms)
    fair_shares = {}
    if len(stated) < len(cars):
        # What this policy did to a car must not feed back into the others' shares.
        unsteered = [replace(car, amps=0, offered_hours=0) if car.key in stated else car for car in cars]
        fair_shares = share(unsteered, terms._replace(room=AvailableCurrent(terms.room.left)), fair_claim)
    free = {lines: terms.room.free(lines) for lines in {car.lines for car in cars}}
    untapered = {car.key: car for car in cars}

    def claim(car: Car, crowd: EqualShares) -> Bid:
        if car.key in stated:
            return _by_slack(untapered[car.key], free[car.lines])
        return _kept(car, crowd, fair_shares[car.key], terms.turn_seconds)

    tapered = [_tapered(car) if car.key in stated else car for car in cars]
    shares = share(tapered, terms, claim)
    for car, less in zip(cars, tapered, strict=True):
        if less is not car and shares[car.key]:  # it keeps what nobody else wants
            more = max(0, min(car.max_amps - shares[car.key], terms.room.free(car.lines)))
            terms.room.take(car.lines, more)
            shares[car.key] += more
    return shares


def _has_open_need(car: Car) -> bool:
    energy_wh, stay_hours = car.outlook.need
    return energy_wh is not None and car.energy_wh < energy_wh and (stay_hours is None or car.stayed_hours < stay_hours)


def _missing_amp_hours(car: Car) -> float:
    return (car.outlook.need.energy_wh or 0) / car.watts_per_amp - car.amp_hours


def _tapered(car: Car) -> Car:
    """It takes minutes to see that a car is full, and its share is idle until then. So it ends on a small one."""
    amps = max(car.min_amps, math.ceil(_missing_amp_hours(car) / _TAPER_HOURS))
    if amps >= car.max_amps or car.outlook.stay_hours(car.stayed_hours) < car.stayed_hours + _HURRY_HOURS:
        return car
    return replace(car, max_amps=amps)


def _by_slack(car: Car, free_amps: int) -> Bid:
    """Slack is how long it could wait, and still be done in time with all that its charger and circuit can give."""
    most_amps = max(min(car.max_amps, free_amps), 1)
    to_come = car.outlook.stay_hours(car.stayed_hours) - car.stayed_hours
    slack = to_come - _missing_amp_hours(car) / most_amps
    lead = _LEAD_HOURS + _LEAD_OF_SLACK * abs(slack) if car.amps else 0
    return Bid(slack, _HORIZON_HOURS / most_amps, start=slack - lead)


def _kept(car: Car, crowd: EqualShares, fair_share: int, turn_seconds: float) -> Bid:
    """Its fair share comes before every stated need, and anything more after them all."""
    claim, place = fair_claim(car, crowd), place_in_queue(car)
    # It falls due no sooner than under `equal`, or in a large crowd nothing would be left for stated needs.
    is_due = place <= min(last_place_due(crowd, turn_seconds), -crowd.turns_to_wait * turn_seconds - 1)
    start = FIRST if fair_share or is_due else _FAR
    return Bid(_FAR + claim.standing, claim.gain, place if is_due else claim.turn, start, owed_amps=fair_share)
