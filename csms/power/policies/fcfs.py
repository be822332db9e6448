"""The policy `fcfs`: first come, first served."""

from collections.abc import Sequence

from csms.power.policies.rotation import share
from csms.power.policies.types import Bid, Car, SharingLimits


def fcfs(cars: Sequence[Car], limits: SharingLimits) -> dict[int, int]:
    """Give each car all that it can draw, in order of arrival."""
    places = places_by_arrival(cars)
    return share(cars, limits, lambda car, _: Bid(places[car.key], cost_per_amp=0, start_cost=places[car.key]))


def places_by_arrival(cars: Sequence[Car]) -> dict[int, int]:
    """Return each car's place in the order of arrival, by its key."""
    return {car.key: place for place, car in enumerate(sorted(cars, key=lambda car: (-car.stayed_hours, car.key)))}
