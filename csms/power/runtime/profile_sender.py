"""Getting an order to its charger, in a form that the charger takes."""

import asyncio
import contextlib
import math
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any

from csms.common.tasks import Tasks
from csms.fleet.commands import (
    ClearLimits,
    Command,
    CommandOutcome,
    CommandResult,
    ReadCapabilities,
    ReadSchedule,
    Schedule,
    SetLimit,
)
from csms.fleet.dispatch import send
from csms.power.control.fuse_rule import LimitChange
from csms.power.evse.charging_profile import ChargingProfile, build_profile
from csms.power.evse.limit_range import in_watts
from csms.power.model.capabilities import ChargerState, ProfileFormat
from csms.power.model.schedule import CLOCK_SKEW, amps_at, map_amps, truncate
from csms.power.runtime.limit_writer import LimitWriter
from csms.services import Services

_ANSWER_WITHIN, _QUESTION_WITHIN = timedelta(seconds=10), timedelta(seconds=5)
_OVERTAKEN = CommandResult(CommandOutcome.NOT_SENT, "has a newer order")


class ProfileSender:
    def __init__(self, services: Services, writer: LimitWriter, tasks: Tasks, site_id: int, lease: int) -> None:
        self._services, self._writer, self._tasks, self._site_id, self._lease = services, writer, tasks, site_id, lease
        self._adoptions: dict[int, asyncio.Task[CommandResult]] = {}

    def forget(self, charger_id: int) -> None:
        self._adoptions.pop(charger_id, None)

    async def deliver(self, change: LimitChange, voltage: float) -> CommandResult:
        evse, charger = change.evse, change.evse.charger
        if not charger.config.profiles_cleared and (failed := await self._adopt(charger)):
            return CommandResult(CommandOutcome.NOT_SENT, failed.cause)
        is_default, was_verified = change.transaction_id is None, evse.config.number in charger.capabilities.verified
        if is_default and was_verified and change.profile.ever_confirmed and not change.profile.delivered:
            await self._see_if_it_forgot(change, voltage)
        if not change.lowers and not await self._writer.stored():
            return CommandResult(CommandOutcome.NOT_SENT, "was not asked, because the limit could not be stored")
        answer = await self._in_some_form(change, voltage)
        if is_default and not was_verified and answer.outcome is CommandOutcome.ACCEPTED:
            return await self._verify(change, voltage) or answer
        return answer

    async def _ask(
        self, charger: ChargerState, command: Command, within: timedelta = _QUESTION_WITHIN
    ) -> CommandResult:
        return await send(self._services, charger.config.id, command, within)

    async def _in_some_form(self, change: LimitChange, voltage: float) -> CommandResult:
        """One refusal may only mean that a transaction has just ended. After that, the other forms are tried."""
        evse, schedule = change.evse, change.sent.schedule
        usual, *others = evse.charger.forms(is_dc=evse.config.is_dc)
        answer = await self._set(change, schedule, usual, voltage)
        if answer.outcome is not CommandOutcome.REFUSED or not change.profile.failures:
            return answer
        # Some validators test for tenths in binary, and so refuse one value but not the next.
        lower = map_amps(schedule, lambda amps: math.ceil(amps) - 1 if amps >= evse.config.min_amps + 1 else amps)
        if answer.error_code.endswith("Violation") and lower != schedule:
            other = await self._set(change, lower, usual, voltage)
            if other.outcome is not CommandOutcome.REFUSED:
                return answer if other.outcome is CommandOutcome.NOT_SENT else other
        if len(schedule) > 1:
            other = await self._set(change, truncate(schedule, 1), usual, voltage)
            if other.outcome is CommandOutcome.ACCEPTED:
                return await self._without_periods(change, usual, voltage)
            if other.outcome is not CommandOutcome.REFUSED:
                return other if other.outcome is CommandOutcome.UNANSWERED else answer
        for form in others:
            if (other := await self._set(change, schedule, form, voltage)).outcome is CommandOutcome.ACCEPTED:
                # Its refusals may have ended by themselves, and a form that is learnt stays.
                if (await self._set(change, schedule, usual, voltage)).outcome is not CommandOutcome.REFUSED:
                    return other
                evse.charger.use(form, is_dc=evse.config.is_dc)
                # Again, since some firmware deletes a profile before it refuses the next. It may hold this either way.
                last = await self._set(change, schedule, form, voltage)
                return (
                    last
                    if last.outcome is CommandOutcome.ACCEPTED
                    else CommandResult(CommandOutcome.UNANSWERED, last.cause)
                )
            if other.outcome is not CommandOutcome.REFUSED:
                return other if other.outcome is CommandOutcome.UNANSWERED else answer
        return answer

    async def _without_periods(self, change: LimitChange, form: ProfileFormat, voltage: float) -> CommandResult:
        """It has taken a single limit. Its refusals may have ended by themselves, so the whole is tried once more."""
        schedule = change.sent.schedule
        if (again := await self._set(change, schedule, form, voltage)).outcome is CommandOutcome.REFUSED:
            change.evse.charger.learn(takes_periods=False)
        return (
            again if again.outcome is CommandOutcome.ACCEPTED else CommandResult(CommandOutcome.UNANSWERED, again.cause)
        )

    async def _set(self, change: LimitChange, schedule: Schedule, form: ProfileFormat, voltage: float) -> CommandResult:
        charger, now = change.evse.charger, self._services.clock.now()
        profile = build_profile(
            schedule, change.sent.horizon, charger.capabilities, form, now, is_default=change.transaction_id is None
        )
        answer = await self._send(change, profile, form, voltage)
        if profile.daily and answer.outcome is CommandOutcome.REFUSED:
            capabilities = replace(charger.capabilities, takes_recurring=False)
            once = build_profile(schedule, change.sent.horizon, capabilities, form, now, is_default=True)
            if (other := await self._send(change, once, form, voltage)).outcome is not CommandOutcome.NOT_SENT:
                answer = other
                charger.learn(takes_recurring=other.outcome is not CommandOutcome.ACCEPTED)
        return answer

    async def _send(
        self, change: LimitChange, profile: ChargingProfile, form: ProfileFormat, voltage: float
    ) -> CommandResult:
        if not change.is_current:
            return _OVERTAKEN
        evse = change.evse
        command = SetLimit(
            evse.config.number,
            change.transaction_id,
            profile.schedule,
            self._site_id,
            (self._lease, change.sent.number),
            change.lowers,
            in_watts(evse, profile.schedule, form.unit, voltage, for_this_car=change.transaction_id is not None),
            form.profile_kind == "relative",
            profile.daily,
            profile.expires,
        )
        return await self._ask(evse.charger, command, _ANSWER_WITHIN)

    async def _adopt(self, charger: ChargerState) -> CommandResult | None:
        """Clear a former server's profiles, which could outrank ours. It is done once, before any of our own."""
        key = charger.config.id
        if key not in self._adoptions:
            self._adoptions[key] = self._tasks.spawn(self._ask_and_clear(charger))
        adoption = self._adoptions[key]
        answer = await adoption
        if answer.outcome in (
            CommandOutcome.ACCEPTED,
            CommandOutcome.REFUSED,
        ):  # asking again would not change a refusal
            self._writer.profiles_cleared(key)
            return None
        if self._adoptions.get(key) is adoption:
            del self._adoptions[key]
        return answer

    async def _ask_and_clear(self, charger: ChargerState) -> CommandResult:
        """A charger that answers no question about its abilities is steered in amps."""
        if not charger.capabilities.asked:
            answer = await self._ask(charger, ReadCapabilities())
            charger.learn(asked=answer.outcome is not CommandOutcome.NOT_SENT, verified=())
            if answer.payload.get("only_watts"):
                charger.learn(unit="watts")
            if periods := answer.payload.get("most_periods"):
                charger.learn(most_periods=periods)
        return await self._ask(charger, ClearLimits(self._site_id, (self._lease, 0)), _ANSWER_WITHIN)

    async def _verify(self, change: LimitChange, voltage: float) -> CommandResult | None:
        """A profile that could not be cleared may outrank ours. Then the EVSE goes on counting at its rating."""
        evse, charger = change.evse, change.evse.charger
        # With a car, the answer depends on a second profile, which may be changing.
        if evse.config.session or (shown := await self._shown_amps(change, voltage)) is None:
            return None
        if shown == math.inf:  # some firmware leaves defaults out while it has no car, so this proves nothing
            charger.learn(shows_no_limit=True, shows_schedule=False)
            return None
        at = self._services.clock.now()
        ours = max(amps_at(change.sent.schedule, at + n * CLOCK_SKEW) for n in (-1, 0, 1))
        if shown > ours + 1 and not evse.config.session:
            return CommandResult(
                CommandOutcome.UNANSWERED, f"accepts a default of {ours:g} A, but says that it allows {shown:g} A"
            )
        charger.learn(verified=tuple(sorted({*charger.capabilities.verified, evse.config.number})))
        return None

    async def _see_if_it_forgot(self, change: LimitChange, voltage: float) -> None:
        config, charger = change.evse.config, change.evse.charger
        unlimited, held, soon = config.max_amps - 1, change.evse.last_default, self._services.clock.now() + CLOCK_SKEW
        would_show = held and all(amps < unlimited for start, amps in held if start <= soon)
        if would_show and charger.capabilities.keeps_profiles and not config.session and not change.profile.refusals:
            shown = await self._shown_amps(change, voltage)
            if shown is not None and shown >= unlimited and not change.evse.config.session:
                charger.learn(keeps_profiles=False)

    async def _shown_amps(self, change: LimitChange, voltage: float) -> float | None:
        """What the charger says that it allows now. Its answer also shows its clock."""
        config, charger = change.evse.config, change.evse.charger
        if not charger.capabilities.shows_schedule:
            return None
        answer = await self._ask(charger, ReadSchedule(config.number, 60))
        schedule: dict[str, Any] = answer.payload
        if not schedule.get("periods") or schedule["periods"][0]["limit"] is None:
            if answer.outcome is not CommandOutcome.NOT_SENT and not charger.capabilities.verified:
                charger.learn(shows_schedule=False)
            return None
        with contextlib.suppress(TypeError, ValueError):
            start = datetime.fromisoformat(schedule["start"])
            skew = start.replace(tzinfo=start.tzinfo or UTC) - self._services.clock.now()
            charger.learn(keeps_time=abs(skew) <= CLOCK_SKEW)
        limit, phases = float(schedule["periods"][0]["limit"]), max(0, schedule["periods"][0].get("phases") or 0)
        if limit < 0:  # no limit
            return math.inf
        return round(limit / (voltage * (phases or len(config.phases))), 1) if schedule["unit"] == "W" else limit
