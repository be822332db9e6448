"""More cars, or fewer, with the same habits."""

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


def scaled(demand: ReplayDemand, factor: float, seed: int) -> ReplayDemand:
    """Whole drivers are added or taken away, until there are `factor` times the records."""
    wanted = max(1, round(factor * len(demand.visits)))
    if wanted > MAX_RECORDS:
        raise Invalid(f"--scale {factor:g} makes {wanted:,} records, and the most is {MAX_RECORDS:,}")
    visits = by_arrival(itertools.islice(_endless(demand.visits, random.Random(seed)), wanted))
    how = "Each new driver repeats a real one's charges at other times" if factor > 1 else "Drivers are left out by lot"
    note = f"{how}; --seed draws again"
    return replace(
        demand, name=f"{demand.name} with {factor:g} times the cars", visits=visits, notes=[*demand.notes, note]
    )


def _endless(visits: list[ReplayVisit], chance: random.Random) -> Iterator[ReplayVisit]:
    """The real drivers, and then copies. An exact copy would come at the very same minutes, and overstate the peaks."""
    by_driver: defaultdict[tuple[str | None, str], list[ReplayVisit]] = defaultdict(list)
    for visit in visits:
        by_driver[visit.driver, "" if visit.driver else visit.id].append(visit)
    drivers, first = [*by_driver.values()], visits[0].arrival.date()
    last_day = (visits[-1].arrival.date() - first).days
    for copy in itertools.count(1):
        chance.shuffle(drivers)
        for own in drivers:
            turn, steps = chance.random(), chance.randint(-_MAX_STEPS_MOVED, _MAX_STEPS_MOVED)
            for visit in own:
                weeks = _weeks_moved(min(max((visit.arrival.date() - first).days, 0), last_day), last_day, turn)
                yield visit if copy == 1 else _copy(visit, copy, timedelta(weeks=weeks, seconds=steps * STEP_SECONDS))


def _weeks_moved(day: int, last_day: int, turn: float) -> int:
    """Weeks rotate within blocks of about four, so weekdays, seasons and the length of the period all stay."""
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
