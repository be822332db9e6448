"""Who should get how much: emergency vehicles first, then the site's policy."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from csms.power.model.circuits import AvailableCurrent, CircuitPhase
from csms.power.policies.equal import equal
from csms.power.policies.rotation import TURN_SECONDS
from csms.power.policies.types import Car, Policy, SharingLimits


def allocate(
    cars: Sequence[Car], room: AvailableCurrent, policy: Policy, turn_seconds: float = TURN_SECONDS
) -> dict[int, int]:
    """Levels are served strictly in order, each up to all it can draw. Within one the share is equal."""
    shares: dict[int, int] = {}
    terms = SharingLimits(room, turn_seconds)
    for level in sorted({car.level for car in cars if car.level}):
        shares |= equal([car for car in cars if car.level == level], terms)
    return shares | policy([car for car in cars if not car.level], terms)


class GuaranteedCurrent(NamedTuple):
    lines: tuple[CircuitPhase, ...]
    amps: float


def allocate_above(
    floors: Mapping[int, GuaranteedCurrent],
    cars: Sequence[Car],
    limits: Mapping[CircuitPhase, float],
    policy: Policy,
    turn_seconds: float,
) -> tuple[dict[int, float], AvailableCurrent]:
    """A car with a floor shares like any other, unless that would give it less."""
    sharing = {car.key: car for car in cars}
    while True:
        room = AvailableCurrent(limits)
        for key, floor in floors.items():
            shared_lines = sharing[key].lines if key in sharing else ()
            room.take((line for line in floor.lines if line not in shared_lines), floor.amps)
        shares = allocate([*sharing.values()], room, policy, turn_seconds=turn_seconds)
        short = [key for key, floor in floors.items() if key in sharing and shares[key] < floor.amps]
        if not short:
            return {car.key: shares[car.key] if car.key in sharing else floors[car.key].amps for car in cars}, room
        for key in short:
            del sharing[key]
