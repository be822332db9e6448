"""The policies that know nothing of a car but how long it has waited."""

from collections.abc import Sequence

from csms.power.policies.equal_shares import EqualShares
from csms.power.policies.fcfs import places_by_arrival
from csms.power.policies.queue import place_in_queue
from csms.power.policies.rotation import share
from csms.power.policies.types import Bid, Car, SharingLimits


def equal(cars: Sequence[Car], terms: SharingLimits) -> dict[int, int]:
    """The same current for all. Where that is too little, the longest wait goes first and the longest run gives way."""
    return share(cars, terms, lambda car, _: Bid(turn=place_in_queue(car)))


def round_robin(cars: Sequence[Car], terms: SharingLimits) -> dict[int, int]:
    """Equal turns: at the least current as under `equal`, and at all the current that is left over."""
    places = places_by_arrival(cars)
    turns_gone = round(max((car.stayed_hours for car in cars), default=0) * 3600) // max(terms.turn_seconds, 1)

    def claim(car: Car, _: EqualShares) -> Bid:
        place = (places[car.key] - turns_gone) % len(cars)
        return Bid(place, gain=0, turn=place_in_queue(car))

    return share(cars, terms, claim)
