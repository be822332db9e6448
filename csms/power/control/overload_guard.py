"""The fuse rule. Whatever the shares say, a limit is raised only into current that no other EVSE may be drawing."""

import functools
import itertools
from datetime import datetime
from typing import NamedTuple

from csms.fleet.commands import CommandOutcome, CommandResult, Schedule
from csms.power.evse.limit_range import least_amps, most_amps, rounded_down
from csms.power.evse.profile_state import ProfileState, SentProfile
from csms.power.evse.state import EvseState
from csms.power.model.headroom import Headroom
from csms.power.model.recurrence import horizon_at, recurs
from csms.power.model.schedule import amps_at, constant, exceeds, highest, lowest, mapped, shortened, since
from csms.power.model.time import Moment

# Profiles wear a charger's flash memory.
RAISE_INTERVAL_SECONDS = 10
# A charger that has never taken a transaction's profile is steered by its default after so many refusals.
_REFUSALS_OF_A_PURPOSE = 4


class LimitChange(NamedTuple):
    outlet: EvseState
    transaction_id: str | None  # None for the default
    limit: ProfileState
    sent: SentProfile
    lowers: bool  # otherwise it must be stored before it is sent

    @property
    def is_current(self) -> bool:
        return self.limit.awaited is self.sent and any(limit is self.limit for _, limit in self.outlet.limits())

    def answered(self, answer: CommandResult, now: Moment) -> None:
        outcome = answer.outcome
        if self.limit.awaited is self.sent:
            self.limit.cause = str(answer.cause)
        self.limit.answered(self.sent, outcome, now)
        outlet, charger = self.outlet, self.outlet.charger
        if self.transaction_id is None:
            if outcome in (CommandOutcome.ACCEPTED, CommandOutcome.UNANSWERED):
                outlet.last_default = self.sent.schedule if outcome is CommandOutcome.ACCEPTED else None
            if outcome is CommandOutcome.REFUSED:  # some firmware deletes the old default before it checks the new one
                self.limit.doubts[0] = constant(outlet.facts.max_amps)
        elif outcome is CommandOutcome.ACCEPTED:
            charger.learn(took_transaction_profile=True)
        elif self.limit.refusals and not charger.habits.took_transaction_profile:
            self._try_the_default_instead()

    def _try_the_default_instead(self) -> None:
        """Only if it takes a default between two refusals. Otherwise it may just be refusing everything for a while."""
        outlet, default, refusals = self.outlet, self.outlet.default, self.limit.refusals
        if refusals == _REFUSALS_OF_A_PURPOSE - 1:
            default.delivered = False
        elif refusals >= _REFUSALS_OF_A_PURPOSE and default.delivered and not default.failing:
            is_gone = self.limit.doubts.keys() <= {0} and outlet.transaction is self.limit
            if is_gone and outlet.charger.learn(steer_by="default"):
                outlet.transaction = None


class OverloadGuard:
    def __init__(self) -> None:
        self._numbers = itertools.count(1)

    def order(
        self,
        outlet: EvseState,
        limit: ProfileState,
        wanted: Schedule,
        headroom: Headroom,
        now: Moment,
        *,
        settling: bool,
    ) -> LimitChange | None:
        """The next step towards a limit, if one is due. From here on it counts as sent, and is taken from the headroom.

        While other limits are `settling`, a raise that is not urgent waits until it can be made whole.
        """
        is_settled = limit.delivered and not limit.failing and not limit.doubts
        if is_settled and wanted == limit.confirmed and wanted[0].amps <= outlet.facts.max_amps:
            return None
        periods, horizon = outlet.charger.habits.periods, horizon_at(now.at)
        wanted = _in_periods(_allowed(wanted, outlet, outlet.facts.min_amps), periods, horizon)
        if is_settled and wanted == limit.confirmed:
            return None
        if limit.awaited:
            if amps_at(wanted, now.at) >= amps_at(limit.awaited.schedule, now.at):
                return None  # only a decrease overtakes an order that is under way
        elif now.tick < limit.retry_tick:
            return None
        floor = limit.floor(now)
        falls = amps_at(wanted, now.at) < amps_at(floor, now.at)
        if limit is outlet.default and 0 in limit.doubts:
            # It has its last default or none, so to send that again raises nothing.
            floor = highest(floor, since(outlet.last_default or floor, now.at))
            falls = amps_at(wanted, now.at) < amps_at(limit.ceiling(now), now.at)
        schedule = lowest(wanted, floor)
        # A decrease goes alone, so that it does not wait for the database.
        if schedule != wanted and not falls:
            schedule = _raised(outlet, limit, schedule, wanted, headroom, now, settling=settling)
        schedule = _in_periods(schedule, periods, horizon)
        # A timed rise comes up to two minutes late, so a car that we can reach is given it now.
        is_late = outlet.facts.session and limit is outlet.steered and limit.risen_amps(now) < schedule[0].amps
        if is_settled and not is_late and schedule == since(limit.confirmed, now.at):
            return None
        if amps_at(schedule, now.at) > amps_at(limit.ceiling(now), now.at):
            outlet.raised_tick = now.tick
        sent = SentProfile(next(self._numbers), schedule, now.tick, horizon)
        limit.send(sent)
        outlet.load.give_back(headroom)
        outlet.refresh(now)
        outlet.load.take_from(headroom)
        session = outlet.facts.session if limit is outlet.transaction else None
        transaction_id = session.transaction_id if session else None
        return LimitChange(outlet, transaction_id, limit, sent, lowers=not exceeds(schedule, floor))


def _in_periods(schedule: Schedule, most: int, horizon: datetime) -> Schedule:
    """One that recurs is sent a day at a time."""
    return schedule if len(schedule) <= most or (most > 1 and recurs(schedule, horizon)) else shortened(schedule, most)


def _raised(
    outlet: EvseState,
    limit: ProfileState,
    kept: Schedule,
    wanted: Schedule,
    headroom: Headroom,
    now: Moment,
    *,
    settling: bool,
) -> Schedule:
    """A paused car and an emergency vehicle take whatever is free at once."""
    outlet.load.give_back(headroom)
    free = headroom.free(outlet.load.used_lines if limit is outlet.transaction else outlet.lines)
    outlet.load.take_from(headroom)
    least = least_amps(outlet, now if limit is outlet.steered else None)
    raised = highest(kept, _allowed(lowest(wanted, free), outlet, least))
    amps, kept_amps = amps_at(raised, now.at), amps_at(kept, now.at)
    if amps > kept_amps and (not kept_amps or outlet.is_emergency):
        return raised
    too_soon = amps > kept_amps and now.tick < outlet.raised_tick + RAISE_INTERVAL_SECONDS
    return kept if too_soon or (settling and raised != wanted) else raised


def _allowed(schedule: Schedule, outlet: EvseState, least: float) -> Schedule:
    """0, or from the least current up to the rating."""
    return _within(schedule, least, most_amps(outlet), outlet.charger.habits.tenths)


@functools.lru_cache(maxsize=4096)
def _within(schedule: Schedule, least: float, most: float, tenths: bool) -> Schedule:
    def allowed(amps: float) -> float:
        amps = rounded_down(min(amps, most), tenths=tenths)
        return amps if amps >= least else 0

    return mapped(schedule, allowed)
