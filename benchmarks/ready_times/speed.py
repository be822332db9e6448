"""The CPU time of a whole site's forecast. Half of the cars state a need, and there are 4 A for each."""

import gc
import random
import time
from dataclasses import replace
from itertools import pairwise

from benchmarks.allocation import CIRCUITS, NOW, cars_on
from benchmarks.markdown import table
from csms.power.model.circuits import AvailableCurrent, CircuitConfig, CircuitTree
from csms.power.policies.allocate import allocate
from csms.power.policies.registry import POLICIES
from csms.power.policies.rotation import TURN_SECONDS
from csms.power.ready_times.model import LaterArrival, PresentCar, SiteScenario, SupplyPeriod
from csms.power.ready_times.simulation import run_ahead

SIZES, AMPS_A_CAR = (20, 200, 2000), 4


def scenario(size: int, policy: str) -> SiteScenario:
    """A crowded site, to which as many cars again come each day."""
    chance, amps = random.Random(1), AMPS_A_CAR * size
    below = [CircuitConfig(n, 0, (max(32, 1.25 * amps / CIRCUITS),) * 3) for n in range(1, CIRCUITS + 1)]
    wiring = CircuitTree([CircuitConfig(0, None, (amps,) * 3), *below])
    cars = cars_on(wiring, chance, size)
    arrivals = [
        LaterArrival(n * 86_400 / size, chance.uniform(1, 14), chance.uniform(4000, 24_000)) for n in range(2 * size)
    ]
    new = [replace(car, amps=0, seconds_since_switch=0, stayed_hours=0, offered_hours=0, energy_wh=0) for car in cars]
    return SiteScenario(
        NOW,
        {car.key: PresentCar(car, car.watts_per_amp) for car in cars},
        lambda these, limits: allocate(these, AvailableCurrent(limits), POLICIES[policy]),
        [SupplyPeriod(0, wiring.limits)],
        TURN_SECONDS,
        arrivals,
        new,
    )


def _milliseconds(size: int, policy: str) -> str:
    site = scenario(size, policy)
    site.allocate([each.car for each in site.cars.values()], site.supply[0].limits)  # as its controller has done
    gc.disable()  # the server has its own times for full collections
    times = [time.process_time()]
    times += [time.process_time() for _ in run_ahead(site, site.cars, "ready")]
    gc.enable()
    longest = max(later - earlier for earlier, later in pairwise(times))
    return f"{1000 * (times[-1] - times[0]):.0f} ms; {1000 * longest:.0f} ms"


def report() -> str:
    rows = [[f"`{name}`", *(_milliseconds(size, name) for size in SIZES)] for name in ("equal", "fair", "deadline")]
    return table(["Whole forecast; its longest step", *(f"{size:,} cars" for size in SIZES)], rows)
