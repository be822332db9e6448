"""A made-up housing estate, so that replay can be tried with no records at hand."""

import random
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

from csms.analysis.replay.demand import ReplayDemand, by_arrival
from csms.analysis.replay.model import ReplayVisit

FLATS, DAYS = 40, 28
_FIRST_MONDAY = datetime(2027, 2, 1, tzinfo=UTC)


def sample(seed: int) -> ReplayDemand:
    chance = random.Random(seed)
    visits = [visit for flat in range(1, FLATS + 1) for visit in _resident(f"flat-{flat:02}", chance)]
    return ReplayDemand("a generated housing estate", by_arrival(visits), UTC)


def _resident(name: str, chance: random.Random) -> Iterator[ReplayVisit]:
    """Each has habits: an hour of coming home and of leaving, a distance, and how often they go out again."""
    home, away, usual_kwh = chance.gauss(17, 1.5), chance.gauss(7.5, 0.8), chance.uniform(8, 24)
    plugs_in, goes_out_again = chance.uniform(0.3, 0.9), chance.choice([0.03, 0.03, 0.15, 0.7])
    free_from = 0.0
    for day in range(DAYS):
        arrival = 24 * day + (chance.gauss(15, 3) if day % 7 >= 5 else chance.gauss(home, 0.8))
        if chance.random() > plugs_in or arrival < free_from:
            continue
        morning = 24 * (day + 1) + (chance.gauss(11, 1.5) if (day + 1) % 7 >= 5 else chance.gauss(away, 0.3))
        free_from = arrival + chance.uniform(1, 4) if chance.random() < goes_out_again else max(morning, arrival + 1)
        kwh = min(usual_kwh * chance.lognormvariate(0, 0.45), 6.5 * (free_from - arrival), 70)
        times = (_FIRST_MONDAY + timedelta(minutes=round(60 * hours)) for hours in (arrival, free_from))
        yield ReplayVisit(f"{name}-day-{day + 1:02}", name, next(times), next(times), round(1000 * kwh, -1))
