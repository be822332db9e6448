"""Offline sharing: a share for each connector, which its charger applies when it hears no more from us."""

import functools
import math
from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import NamedTuple

from csms.fleet.commands import EPOCH, Schedule, SchedulePeriod
from csms.power.model.circuits import CircuitPhase
from csms.power.model.recurrence import DAY, midnight
from csms.power.model.schedule import ZERO_AMPS, constant, from_instant, merge_periods
from csms.power.policies.allocate import GuaranteedCurrent, allocate_with_guarantees
from csms.power.policies.registry import POLICIES
from csms.power.policies.types import Car
from csms.power.prediction.departure import StayForecast

# Each connector has a turn in the first of these times that leaves a turn long enough. Each divides a day.
_CYCLES = (timedelta(hours=6), timedelta(hours=12), DAY)
_MIN_TURN = timedelta(minutes=15)
_MINUTE = timedelta(minutes=1)
_MAX_GROUPS = DAY // timedelta(minutes=5)  # the margins for wrong clocks would use up a shorter turn
_CACHE_SIZE = 3

_Limits = tuple[tuple[CircuitPhase, float], ...]


class OfflineConnector(NamedTuple):
    """An EVSE as offline sharing sees it. It is hashable, so that results can be cached."""

    key: int
    lines: tuple[CircuitPhase, ...]
    min_amps: int
    max_amps: int
    reserved_amps: float
    takes_turns: bool


class OfflineShares:
    """Works out one site's offline shares with `of`. They seldom change, so the latest few are cached."""

    def __init__(self) -> None:
        self._groups = functools.lru_cache(maxsize=_CACHE_SIZE)(_groups)
        self.of = functools.lru_cache(maxsize=_CACHE_SIZE)(self._of)

    def _of(
        self, connectors: tuple[OfflineConnector, ...], limits: _Limits, start: datetime, horizon: datetime
    ) -> Mapping[int, Schedule]:
        """Return each share from `start` on. Turns go by the clock, so a charger that missed a renewal still fits."""
        always, groups = self._groups(connectors, limits)
        shares = {c.key: ZERO_AMPS for c in connectors} | {key: constant(amps) for key, amps in always.items()}
        for index, group in enumerate(groups):
            turns = {amps: _turns(amps, index, len(groups), start, horizon) for amps in set(group.values())}
            shares |= {key: turns[amps] for key, amps in group.items()}
        return shares


def _groups(
    connectors: tuple[OfflineConnector, ...], limits: _Limits
) -> tuple[dict[int, float], list[dict[int, float]]]:
    """Return the amps of those that have them at all times, and of each group that takes its turn."""
    forecast = StayForecast(EPOCH)

    def share(some: list[OfflineConnector], reserves: dict[int, GuaranteedCurrent]) -> dict[int, float]:
        cars = [Car(c.key, c.lines, c.min_amps, c.max_amps, 1, forecast, never_pause=not c.takes_turns) for c in some]
        return allocate_with_guarantees(reserves, cars, dict(limits), POLICIES["equal"], math.inf)[0]

    reserves = {c.key: GuaranteedCurrent(c.lines, c.reserved_amps) for c in connectors if c.reserved_amps}
    first = share([*connectors], reserves)
    permanent = [c for c in connectors if c.reserved_amps or not c.takes_turns]
    always = {c.key: GuaranteedCurrent(c.lines, first[c.key]) for c in permanent}
    groups = [{key: amps for key, amps in first.items() if amps and key not in always}]
    waiting = [c for c in connectors if c.key not in always and not first[c.key]]
    while len(groups) < _MAX_GROUPS and (group := {k: amps for k, amps in share(waiting, always).items() if amps}):
        groups.append(group)
        waiting = [c for c in waiting if c.key not in group]
    if len(groups) > 1:
        # The last group is what was left over. Groups of like size use more of the supply, where the wiring allows.
        grouped = [c for c in connectors if any(c.key in group for group in groups)]
        even = [share(grouped[index :: len(groups)], always) for index in range(len(groups))]
        if sum(bool(amps) for group in even for amps in group.values()) == len(grouped):
            groups = even
    return {key: reserve.amps for key, reserve in always.items()}, groups


def _turns(amps: float, index: int, groups: int, start: datetime, horizon: datetime) -> Schedule:
    """Return the schedule of the group that has the turn with this index in each cycle."""
    if groups == 1:
        return constant(amps)
    cycle = next((each for each in _CYCLES if each >= groups * _MIN_TURN), DAY)
    begins, ends = (cycle * n // (groups * _MINUTE) * _MINUTE for n in (index, index + 1))
    cycles = (midnight(start) + n * cycle for n in range((horizon - midnight(start)) // cycle))
    periods = (period for at in cycles for period in (SchedulePeriod(at + begins, amps), SchedulePeriod(at + ends, 0)))
    return from_instant(merge_periods([SchedulePeriod(EPOCH, 0), *periods]), start)
