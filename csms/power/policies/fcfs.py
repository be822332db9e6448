"""First come, first served."""

from collections.abc import Sequence

from csms.power.policies.rotation import share
from csms.power.policies.types import Bid, Car, SharingLimits


def fcfs(cars: Sequence[Car], terms: SharingLimits) -> dict[int, int]:
    """Each car gets all that it can draw, in order of arrival."""
    places = places_by_arrival(cars)
    return share(cars, terms, lambda car, _: Bid(places[car.key], gain=0, start=places[car.key]))


def places_by_arrival(cars: Sequence[Car]) -> dict[int, int]:
    return {car.key: place for place, car in enumerate(sorted(cars, key=lambda car: (-car.stayed_hours, car.key)))}
