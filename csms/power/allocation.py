"""Who should get how much: emergency vehicles first, then the site's policy."""

from collections.abc import Sequence

from csms.power.policies.car import Car, Policy, Terms
from csms.power.policies.equal import equal
from csms.power.policies.sharing import TURN_SECONDS
from csms.power.wiring import Room


def allocate(cars: Sequence[Car], room: Room, policy: Policy, turn_seconds: float = TURN_SECONDS) -> dict[int, int]:
    """Levels are served strictly in order, each up to all it can draw. Within one the share is equal."""
    shares: dict[int, int] = {}
    terms = Terms(room, turn_seconds)
    for level in sorted({car.level for car in cars if car.level}):
        shares |= equal([car for car in cars if car.level == level], terms)
    return shares | policy([car for car in cars if not car.level], terms)
