"""Scaling the records to more cars, or fewer, with the same habits."""

import itertools
import random
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta

from csms.analysis.replay.demand import ReplayDemand, by_arrival
from csms.analysis.replay.model import STEP_SECONDS, ReplayVisit
from csms.analysis.reporting.records.reading import MAX_RECORDS
from csms.common.errors import Invalid

_BLOCK_WEEKS = 4
_MAX_STEPS_MOVED = 6


def scale(demand: ReplayDemand, factor: float, seed: int) -> ReplayDemand:
    """Return `factor` times the records, by adding or taking away whole drivers."""
    wanted = max(1, round(factor * len(demand.visits)))
    if wanted > MAX_RECORDS:
        raise Invalid("replay-scale-too-large", factor=factor, records=wanted, max=MAX_RECORDS)
    visits = by_arrival(itertools.islice(_drivers_and_copies(demand.visits, random.Random(seed)), wanted))
    how = "Each new driver repeats a real one's charges at other times" if factor > 1 else "Drivers are left out by lot"
    notes = [*demand.notes, f"{how}; --seed draws again"]
    return replace(demand, name=f"{demand.name} with {factor:g} times the cars", visits=visits, notes=notes)


def _drivers_and_copies(visits: list[ReplayVisit], rng: random.Random) -> Iterator[ReplayVisit]:
    """Yield the real drivers' visits, and then copies without end.

    Each copy is moved in time. An exact one would come at the very same minutes, and overstate the peaks.
    """
    by_driver: defaultdict[tuple[str | None, str], list[ReplayVisit]] = defaultdict(list)
    for visit in visits:
        by_driver[visit.driver, "" if visit.driver else visit.id].append(visit)
    drivers, first = [*by_driver.values()], visits[0].arrival.date()
    last_day = (visits[-1].arrival.date() - first).days
    for copy in itertools.count(1):
        rng.shuffle(drivers)
        for own in drivers:
            turn, steps = rng.random(), rng.randint(-_MAX_STEPS_MOVED, _MAX_STEPS_MOVED)
            for visit in own:
                weeks = _weeks_moved(min(max((visit.arrival.date() - first).days, 0), last_day), last_day, turn)
                yield visit if copy == 1 else _copy(visit, copy, timedelta(weeks=weeks, seconds=steps * STEP_SECONDS))


def _weeks_moved(day: int, last_day: int, turn: float) -> int:
    """Return how many weeks to move a visit.

    Weeks rotate within blocks of about four, so weekdays, seasons and the length of the period all stay.
    """
    week, weeks = day // 7, (last_day - day % 7) // 7 + 1
    last_block = max(weeks // _BLOCK_WEEKS - 1, 0) * _BLOCK_WEEKS
    start = min(week - week % _BLOCK_WEEKS, last_block)
    size = weeks - start if start == last_block else _BLOCK_WEEKS
    return start + (week - start + 1 + int(turn * (size - 1))) % size - week


def _copy(visit: ReplayVisit, copy: int, later: timedelta) -> ReplayVisit:
    return replace(
        visit,
        id=f"{visit.id} (copy {copy})",
        driver=visit.driver and f"{visit.driver} (copy {copy})",
        arrival=visit.arrival + later,
        departure=visit.departure + later,
        requested_departure=visit.requested_departure and visit.requested_departure + later,
    )
