"""The fuse rule. Whatever the shares say, a limit is raised only into current that no other EVSE may be drawing."""

import functools
import itertools
from datetime import datetime
from typing import NamedTuple

from csms.fleet.commands import CommandOutcome, CommandResult, Schedule
from csms.power.evse.limit_range import max_usable_amps, min_usable_amps, round_down
from csms.power.evse.profile_state import ProfileState, SentProfile
from csms.power.evse.state import EvseState
from csms.power.model.headroom import Headroom
from csms.power.model.recurrence import horizon_at, recurs
from csms.power.model.schedule import amps_at, constant, exceeds, from_instant, highest, lowest, map_amps, truncate
from csms.power.model.time import Moment

# Profiles wear a charger's flash memory.
RAISE_INTERVAL_SECONDS = 10
# A charger that has never taken a transaction's profile is steered by its default after so many refusals.
_REFUSALS_OF_A_PURPOSE = 4


class LimitChange(NamedTuple):
    evse: EvseState
    transaction_id: str | None  # None for the default
    profile: ProfileState
    sent: SentProfile
    lowers: bool  # otherwise it must be stored before it is sent

    @property
    def is_current(self) -> bool:
        return self.profile.in_flight is self.sent and any(
            profile is self.profile for _, profile in self.evse.profiles()
        )

    def answered(self, answer: CommandResult, now: Moment) -> None:
        outcome = answer.outcome
        if self.profile.in_flight is self.sent:
            self.profile.cause = str(answer.cause)
        self.profile.answered(self.sent, outcome, now)
        evse, charger = self.evse, self.evse.charger
        if self.transaction_id is None:
            if outcome in (CommandOutcome.ACCEPTED, CommandOutcome.UNANSWERED):
                evse.last_default = self.sent.schedule if outcome is CommandOutcome.ACCEPTED else None
            if outcome is CommandOutcome.REFUSED:  # some firmware deletes the old default before it checks the new one
                self.profile.unconfirmed[0] = constant(evse.config.max_amps)
        elif outcome is CommandOutcome.ACCEPTED:
            charger.learn(took_transaction_profile=True)
        elif self.profile.refusals and not charger.capabilities.took_transaction_profile:
            self._try_the_default_instead()

    def _try_the_default_instead(self) -> None:
        """Only if it takes a default between two refusals. Otherwise it may just be refusing everything for a while."""
        evse, default, refusals = self.evse, self.evse.default, self.profile.refusals
        if refusals == _REFUSALS_OF_A_PURPOSE - 1:
            default.delivered = False
        elif refusals >= _REFUSALS_OF_A_PURPOSE and default.delivered and not default.attempt_failed:
            is_gone = self.profile.unconfirmed.keys() <= {0} and evse.transaction is self.profile
            if is_gone and evse.charger.learn(steer_by="default"):
                evse.transaction = None


class OverloadGuard:
    def __init__(self) -> None:
        self._numbers = itertools.count(1)

    def next_change(
        self,
        evse: EvseState,
        profile: ProfileState,
        wanted: Schedule,
        headroom: Headroom,
        now: Moment,
        *,
        settling: bool,
    ) -> LimitChange | None:
        """The next step towards a limit, if one is due. From here on it counts as sent, and is taken from the headroom.

        While other limits are `settling`, a raise that is not urgent waits until it can be made whole.
        """
        is_settled = profile.delivered and not profile.attempt_failed and not profile.unconfirmed
        if is_settled and wanted == profile.confirmed and wanted[0].amps <= evse.config.max_amps:
            return None
        periods, horizon = evse.charger.capabilities.periods, horizon_at(now.at)
        wanted = _in_periods(_allowed(wanted, evse, evse.config.min_amps), periods, horizon)
        if is_settled and wanted == profile.confirmed:
            return None
        if profile.in_flight:
            if amps_at(wanted, now.at) >= amps_at(profile.in_flight.schedule, now.at):
                return None  # only a decrease overtakes an order that is under way
        elif now.monotonic < profile.retry_time:
            return None
        floor = profile.min_limit(now)
        falls = amps_at(wanted, now.at) < amps_at(floor, now.at)
        if profile is evse.default and 0 in profile.unconfirmed:
            # It has its last default or none, so to send that again raises nothing.
            floor = highest(floor, from_instant(evse.last_default or floor, now.at))
            falls = amps_at(wanted, now.at) < amps_at(profile.max_limit(now), now.at)
        schedule = lowest(wanted, floor)
        # A decrease goes alone, so that it does not wait for the database.
        if schedule != wanted and not falls:
            schedule = _raised(evse, profile, schedule, wanted, headroom, now, settling=settling)
        schedule = _in_periods(schedule, periods, horizon)
        # A timed rise comes up to two minutes late, so a car that we can reach is given it now.
        is_late = (
            evse.config.session and profile is evse.active_profile and profile.amps_in_force(now) < schedule[0].amps
        )
        if is_settled and not is_late and schedule == from_instant(profile.confirmed, now.at):
            return None
        if amps_at(schedule, now.at) > amps_at(profile.max_limit(now), now.at):
            evse.raise_time = now.monotonic
        sent = SentProfile(next(self._numbers), schedule, now.monotonic, horizon)
        profile.send(sent)
        evse.load.give_back(headroom)
        evse.refresh(now)
        evse.load.take_from(headroom)
        session = evse.config.session if profile is evse.transaction else None
        transaction_id = session.transaction_id if session else None
        return LimitChange(evse, transaction_id, profile, sent, lowers=not exceeds(schedule, floor))


def _in_periods(schedule: Schedule, most: int, horizon: datetime) -> Schedule:
    """One that recurs is sent a day at a time."""
    return schedule if len(schedule) <= most or (most > 1 and recurs(schedule, horizon)) else truncate(schedule, most)


def _raised(
    evse: EvseState,
    profile: ProfileState,
    kept: Schedule,
    wanted: Schedule,
    headroom: Headroom,
    now: Moment,
    *,
    settling: bool,
) -> Schedule:
    """A paused car and an emergency vehicle take whatever is free at once."""
    evse.load.give_back(headroom)
    free = headroom.free(evse.load.used_lines if profile is evse.transaction else evse.lines)
    evse.load.take_from(headroom)
    least = min_usable_amps(evse, now if profile is evse.active_profile else None)
    raised = highest(kept, _allowed(lowest(wanted, free), evse, least))
    amps, kept_amps = amps_at(raised, now.at), amps_at(kept, now.at)
    if amps > kept_amps and (not kept_amps or evse.is_emergency):
        return raised
    too_soon = amps > kept_amps and now.monotonic < evse.raise_time + RAISE_INTERVAL_SECONDS
    return kept if too_soon or (settling and raised != wanted) else raised


def _allowed(schedule: Schedule, evse: EvseState, least: float) -> Schedule:
    """0, or from the least current up to the rating."""
    return _within(schedule, least, max_usable_amps(evse), evse.charger.capabilities.tenths)


@functools.lru_cache(maxsize=4096)
def _within(schedule: Schedule, least: float, most: float, tenths: bool) -> Schedule:
    def allowed(amps: float) -> float:
        amps = round_down(min(amps, most), tenths=tenths)
        return amps if amps >= least else 0

    return map_amps(schedule, allowed)
