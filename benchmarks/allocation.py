"""The time to allocate current to 1,000 three-phase cars on 20 circuits, with 16 A each to share."""

import functools
import random
import statistics
import timeit
from datetime import UTC, datetime

from csms.power.allocation import allocate
from csms.power.policies import POLICIES, Car, Policy
from csms.power.prediction import Need, Outlook
from csms.power.wiring import Circuit, Room, Wiring

CARS, CIRCUITS = 1000, 20


def main() -> None:
    chance = random.Random(1)
    below = [Circuit(n, 0, (20 * CARS / CIRCUITS,) * 3) for n in range(1, CIRCUITS + 1)]
    wiring = Wiring([Circuit(0, None, (16 * CARS,) * 3), *below])
    cars = [
        Car(
            key=key,
            lines=wiring.lines(1 + key % CIRCUITS, (1, 2, 3)),
            min_amps=6,
            max_amps=32,
            level=None,
            amps=16,
            seconds_since_switch=chance.uniform(0, 3600),
            stayed_hours=(stayed := chance.uniform(0, 6)),
            outlook=Outlook(datetime.now(UTC), need=Need(stay_hours=stayed + chance.uniform(1, 8))),
            energy_wh=stayed * chance.uniform(0, 16) * 690,
            watts_per_amp=690,
        )
        for key in range(CARS)
    ]

    def run(policy: Policy) -> None:
        allocate(cars, Room(wiring.limits), policy)

    for name, policy in POLICIES.items():
        seconds = statistics.median(timeit.repeat(functools.partial(run, policy), number=1, repeat=21))
        print(f"allocation, {name}: {seconds * 1000:.0f} ms for {CARS} cars")


if __name__ == "__main__":
    main()
