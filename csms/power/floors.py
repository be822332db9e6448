"""Allocation where some EVSEs always hold a current, with a car or without."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from csms.power.allocation import allocate
from csms.power.policies import Car, Policy
from csms.power.wiring import Line, Room


class Floor(NamedTuple):
    lines: tuple[Line, ...]
    amps: float


def allocate_above(
    floors: Mapping[int, Floor], cars: Sequence[Car], limits: Mapping[Line, float], policy: Policy, turn_seconds: float
) -> tuple[dict[int, float], Room]:
    """A car with a floor shares like any other, unless that would give it less."""
    sharing = {car.key: car for car in cars}
    while True:
        room = Room(limits)
        for key, floor in floors.items():
            shared_lines = sharing[key].lines if key in sharing else ()
            room.take((line for line in floor.lines if line not in shared_lines), floor.amps)
        shares = allocate([*sharing.values()], room, policy, turn_seconds=turn_seconds)
        short = [key for key, floor in floors.items() if key in sharing and shares[key] < floor.amps]
        if not short:
            return {car.key: shares[car.key] if car.key in sharing else floors[car.key].amps for car in cars}, room
        for key in short:
            del sharing[key]
