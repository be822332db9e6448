"""Simple current sharing."""

from collections.abc import Sequence

from csms.power.policies.car import Car
from csms.power.policies.sharing import share
from csms.power.wiring import Room


def equal(cars: Sequence[Car], room: Room) -> dict[int, int]:
    """The same current for all. Where that is too little, the longest wait goes first and the longest run gives way."""
    return share(cars, room, turn_order=_turn_order, standing=lambda _car, amps: amps)


def _turn_order(car: Car) -> tuple[float, ...]:
    return (car.seconds_since_switch if car.amps else -car.seconds_since_switch - 1,)
