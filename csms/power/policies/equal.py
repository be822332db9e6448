"""The policies `equal` and `round-robin`, which know nothing of a car but how long it has waited."""

from collections.abc import Sequence

from csms.power.policies.equal_shares import EqualShares
from csms.power.policies.fcfs import places_by_arrival
from csms.power.policies.queue import place_in_queue
from csms.power.policies.rotation import share
from csms.power.policies.types import Bid, Car, SharingLimits


def equal(cars: Sequence[Car], limits: SharingLimits) -> dict[int, int]:
    """Give all cars the same current. If that is too little, the longest wait starts and the longest run pauses."""
    return share(cars, limits, lambda car, _: Bid(turn=place_in_queue(car)))


def round_robin(cars: Sequence[Car], limits: SharingLimits) -> dict[int, int]:
    """Give equal turns: at the least current as under `equal`, and also at all the current that is left over."""
    places = places_by_arrival(cars)
    turns_gone = round(max((car.stayed_hours for car in cars), default=0) * 3600) // max(limits.turn_seconds, 1)

    def bid(car: Car, _: EqualShares) -> Bid:
        place = (places[car.key] - turns_gone) % len(cars)
        return Bid(place, cost_per_amp=0, turn=place_in_queue(car))

    return share(cars, limits, bid)
