"""Allocating current: guaranteed currents and emergency vehicles first, and then the site's policy."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy  # noqa: F401  # the policies import it when they need it, and no controller step should wait for that

from csms.power.model.circuits import AvailableCurrent, CircuitPhase
from csms.power.policies.equal import equal
from csms.power.policies.rotation import TURN_SECONDS
from csms.power.policies.types import Car, Path, Policy, SharingLimits


def allocate(
    cars: Sequence[Car], available: AvailableCurrent, policy: Policy, turn_seconds: float = TURN_SECONDS
) -> dict[int, int]:
    """Return the amps for each car, by its key, and take them from `available`.

    Emergency levels are served strictly in order, each up to all that it can draw. Within a level the share is equal.
    """
    shares: dict[int, int] = {}
    limits = SharingLimits(available, turn_seconds)
    for level in sorted({car.level for car in cars if car.level}):
        shares |= equal([car for car in cars if car.level == level], limits)
    return shares | policy([car for car in cars if not car.level], limits)


class GuaranteedCurrent(NamedTuple):
    """A current that is always held for one EVSE, and the circuit phases that it passes through."""

    lines: Path
    amps: float


def allocate_with_guarantees(
    guarantees: Mapping[int, GuaranteedCurrent],
    cars: Sequence[Car],
    limits: Mapping[CircuitPhase, float],
    policy: Policy,
    turn_seconds: float,
) -> tuple[dict[int, float], AvailableCurrent]:
    """Return the amps for each car, never less than its guarantee, and the current that is left.

    A car with a guarantee shares like any other. If that gives it less, it gets its guarantee and the rest share again.
    """
    sharing = {car.key: car for car in cars}
    while True:
        available = AvailableCurrent(limits)
        for key, guarantee in guarantees.items():
            shared_path = sharing[key].lines if key in sharing else ()
            available.take((phase for phase in guarantee.lines if phase not in shared_path), guarantee.amps)
        shares = allocate([*sharing.values()], available, policy, turn_seconds)
        short = [key for key, guarantee in guarantees.items() if key in sharing and shares[key] < guarantee.amps]
        if not short:
            return {c.key: shares[c.key] if c.key in sharing else guarantees[c.key].amps for c in cars}, available
        for key in short:
            del sharing[key]
