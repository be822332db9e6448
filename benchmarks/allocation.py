"""The time to allocate current to 1,000 cars with full histories, on 20 circuits. A fifth of them have one phase."""

import functools
import random
import statistics
import time
import timeit
from datetime import UTC, datetime, timedelta

from csms.power.model.circuits import AvailableCurrent, CircuitConfig, CircuitTree
from csms.power.planning.tracker import PlanTracker
from csms.power.policies.allocate import allocate
from csms.power.policies.planned import follow_plan
from csms.power.policies.registry import POLICIES
from csms.power.policies.types import Car, Policy
from csms.power.prediction.departure import NO_NEED, OWN_STAYS, SITE_STAYS, PastStay, StatedNeed, StayForecast

CARS, CIRCUITS = 1000, 20
AMPS_A_CAR = (4, 16)  # cars take turns; all charge at once
NOW = datetime(2026, 3, 2, 20, tzinfo=UTC)


def history(chance: random.Random, count: int) -> list[PastStay]:
    return [
        PastStay(
            NOW - timedelta(days=day, hours=chance.gauss(3, 3)), chance.uniform(1, 20), chance.uniform(2000, 40_000)
        )
        for day in range(1, count + 1)
    ]


def cars_on(wiring: CircuitTree, chance: random.Random, count: int = CARS) -> list[Car]:
    cars, site_stays = [], history(chance, SITE_STAYS)
    for key in range(count):
        stayed, phases = chance.uniform(0, 6), (1, 2, 3) if chance.random() < 0.8 else (chance.randint(1, 3),)
        need = StatedNeed(chance.uniform(20_000, 60_000), stayed + chance.uniform(1, 8)) if key % 2 else NO_NEED
        cars.append(
            Car(
                key=key,
                lines=wiring.lines(1 + key % CIRCUITS, phases),
                min_amps=6,
                max_amps=32,
                watts_per_amp=230 * len(phases),
                forecast=StayForecast(NOW - timedelta(hours=stayed), history(chance, OWN_STAYS), site_stays, need),
                amps=chance.choice((0, 6, 16)),
                seconds_since_switch=chance.uniform(0, 3600),
                stayed_hours=stayed,
                offered_hours=stayed * chance.random(),
                energy_wh=stayed * chance.uniform(0, 4000),
            )
        )
    return cars


def milliseconds(policy: Policy, amps_a_car: int) -> tuple[float, float]:
    """CPU time: the median of 11 calls, and the first, which also predicts every car's stay, as after a restart."""
    below = [CircuitConfig(n, 0, (1.25 * amps_a_car * CARS / CIRCUITS,) * 3) for n in range(1, CIRCUITS + 1)]
    wiring = CircuitTree([CircuitConfig(0, None, (amps_a_car * CARS,) * 3), *below])
    cars = cars_on(wiring, random.Random(1))
    call = functools.partial(
        allocate, PlanTracker().attach_plans(cars) if policy is follow_plan else cars, policy=policy
    )
    runs = timeit.repeat(lambda: call(AvailableCurrent(wiring.limits)), timer=time.process_time, number=1, repeat=11)
    return 1000 * statistics.median(runs), 1000 * runs[0]


def main() -> None:
    for name, policy in (POLICIES | {"following a plan": follow_plan}).items():
        usual, first = zip(*(milliseconds(policy, amps) for amps in AMPS_A_CAR), strict=True)
        times = ", ".join(f"{ms:.0f} ms at {amps} A each" for ms, amps in zip(usual, AMPS_A_CAR, strict=True))
        print(f"allocation, {name}, {CARS} cars: {times}; {max(first):.0f} ms when all are new")


if __name__ == "__main__":
    main()
