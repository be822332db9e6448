"""A made-up housing estate, so that replay can be tried with no records at hand."""

import random
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

from csms.analysis.replay.demand import ReplayDemand, by_arrival
from csms.analysis.replay.model import ReplayVisit

FLATS, DAYS = 40, 28
_FIRST_MONDAY = datetime(2027, 2, 1, tzinfo=UTC)


def sample(seed: int) -> ReplayDemand:
    """Return four weeks of charges by 40 residents."""
    rng = random.Random(seed)
    visits = [visit for flat in range(1, FLATS + 1) for visit in _resident(f"flat-{flat:02}", rng)]
    return ReplayDemand("a generated housing estate", by_arrival(visits), UTC)


def _resident(name: str, rng: random.Random) -> Iterator[ReplayVisit]:
    """Yield one resident's charges. Each has usual hours, a usual distance, and a chance of going out again."""
    home, away, usual_kwh = rng.gauss(17, 1.5), rng.gauss(7.5, 0.8), rng.uniform(8, 24)
    plugs_in, goes_out_again = rng.uniform(0.3, 0.9), rng.choice([0.03, 0.03, 0.15, 0.7])
    free_from = 0.0
    for day in range(DAYS):
        arrival = 24 * day + (rng.gauss(15, 3) if day % 7 >= 5 else rng.gauss(home, 0.8))
        if rng.random() > plugs_in or arrival < free_from:
            continue
        morning = 24 * (day + 1) + (rng.gauss(11, 1.5) if (day + 1) % 7 >= 5 else rng.gauss(away, 0.3))
        free_from = arrival + rng.uniform(1, 4) if rng.random() < goes_out_again else max(morning, arrival + 1)
        kwh = min(usual_kwh * rng.lognormvariate(0, 0.45), 6.5 * (free_from - arrival), 70)
        times = (_FIRST_MONDAY + timedelta(minutes=round(60 * hours)) for hours in (arrival, free_from))
        yield ReplayVisit(f"{name}-day-{day + 1:02}", name, next(times), next(times), round(1000 * kwh, -1))
