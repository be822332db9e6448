"""Bringing one charger's list, cache and switches to what they should be."""

import copy
from collections.abc import Awaitable

from csms.authorization import charger_caches
from csms.authorization.offline.allowed_tokens import AllowedTokens
from csms.authorization.offline.charger_state import OfflineCharger, SyncPart
from csms.authorization.offline.list_sync import NO_LIST, ListSync
from csms.authorization.offline.list_updates import EMPTY, LocalList
from csms.authorization.offline.sync_io import Recheck, SyncFailed, SyncIo, SyncMemory, SyncRetry
from csms.common.rate_limit import back_off_seconds
from csms.fleet.commands import ClearCache, CommandOutcome, CommandResult, SetSwitches, Switch

_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 5, 3600


class ChargerSync:
    def __init__(
        self, means: SyncIo, charger: OfflineCharger, tokens: AllowedTokens, notes: SyncMemory, doubt: Recheck
    ) -> None:
        self.charger, self._held, self._doubt = charger, charger.held, doubt
        self._means, self._tokens, self._notes = means, tokens, notes
        self._stale = tokens.no_longer_good(charger)
        self.list_sync = ListSync(means, charger, notes)
        self.failures: dict[SyncPart, CommandResult] = {}

    def has_work(self) -> bool:
        is_due = self._list_is_due() or self._cache_is_due() or self._switches_are_due()
        return is_due or self._standing_problems() != self._held.problems or self._has_former_switches()

    async def run(self, *, compare: bool) -> None:
        """The switches come last, so that it does not begin to use a list or a cache that is out of date."""
        held, stored = self._held, copy.copy(self._held)
        if self._list_is_due():
            await self._attempt("list", self.list_sync.run(self._wanted(), compare=compare or "list" in held.problems))
        if self._cache_is_due():
            await self._attempt("cache", self._clear_cache())
        if self._switches_are_due():
            await self._attempt("switches", self._set_switches())
        if self._has_former_switches():
            held.switches = {}
        held.problems = self._standing_problems()
        if held != stored or held.problem != self.charger.stored_problem or self.list_sync.given is not None:
            await self._means.store(self.charger, self.list_sync.given)

    async def _attempt(self, part: SyncPart, work: Awaitable[str | None]) -> None:
        """One call without an answer is no problem yet, since the charger may only have lost its line."""
        retry = self._notes.retries.pop(part, None)
        try:
            problem = await work
        except SyncFailed as failed:
            self.failures[part], problem = failed.answer, str(failed.answer.reason)
            if failed.answer.outcome is not CommandOutcome.REFUSED:
                failures = retry.failures + 1 if retry else 1
                seconds = min(_FIRST_RETRY_SECONDS * back_off_seconds(failures, max_seconds=2**30), _LAST_RETRY_SECONDS)
                self._notes.retries[part] = SyncRetry(failures, self._means.monotonic() + seconds)
                if failures == 1 or failed.answer.outcome is CommandOutcome.NOT_SENT:
                    return
        others = {each: text for each, text in self._held.problems.items() if each != part}
        self._held.problems = others | ({part: problem} if problem else {})

    def _is_due(self, part: SyncPart, *, anyway: bool) -> bool:
        retry = self._notes.retries.get(part)
        return retry.monotonic <= self._means.monotonic() if retry else anyway

    def _standing_problems(self) -> dict[SyncPart, str]:
        """A part that no longer matters is not tried again either."""
        problems = dict(self._held.problems)
        parts: dict[SyncPart, object] = {
            "list": self._has_list(),
            "cache": self._is_stale(),
            "switches": self._switches(),
        }
        for part in [part for part, matters in parts.items() if not matters]:
            problems.pop(part, None)
            self._notes.retries.pop(part, None)
        return problems | ({"list": str(NO_LIST.reason)} if self.charger.keeps_list and self.charger.lacks_list else {})

    def _wanted(self) -> LocalList:
        return self._tokens.list_for(self.charger) if self.charger.keeps_list else EMPTY

    def _has_list(self) -> bool:
        return not self.charger.lacks_list and (self.charger.keeps_list or self._held.list_wanted_digest is not None)

    def _list_is_due(self) -> bool:
        if not self._has_list():
            return False
        has_changed = self._held.list_wanted_digest != self._wanted().digest
        return self._is_due("list", anyway=has_changed or self._doubt > Recheck.NONE)

    def _is_stale(self) -> bool:
        """Of its cache. What a former server accepted is cleared once, as soon as it could matter."""
        matters = self._tokens.has_refusals or self.charger.only_bays or self._has_list()
        return bool(self._stale) or (matters and not self._held.cache_cleared)

    def _cache_is_due(self) -> bool:
        is_worth_a_try = "cache" not in self._held.problems or self._doubt > Recheck.NONE
        return self._is_stale() and self._is_due("cache", anyway=is_worth_a_try)

    async def _clear_cache(self) -> None:
        """One that will not clear its cache does without it, if its list can take that place."""
        charger = self.charger
        answer = await self._means.ask(charger, ClearCache(only_if_any=True))
        if answer.outcome is CommandOutcome.REFUSED and (
            charger.only_bays or (charger.keeps_list and self._held.list_digest)
        ):
            switched = await self._means.ask(charger, SetSwitches((("cache", False),)))
            answer = (
                switched if switched.outcome is CommandOutcome.ACCEPTED and not switched.payload["absent"] else answer
            )
        if answer.outcome is not CommandOutcome.ACCEPTED:
            raise SyncFailed(CommandResult(answer.outcome, f"may have a blocked card in its cache: it {answer.reason}"))
        await charger_caches.forget(self._means.services.pool, charger.id, self._stale)
        self._held.cache_cleared, self._stale = True, []

    def _switches(self) -> dict[Switch, bool]:
        """A card that has left the list is an unknown one, so where the list is whole, those may not start."""
        charger, held = self.charger, self._held
        if charger.withdrawn:
            return {"offline": False, "unknown": False}
        if not charger.keeps_list:
            return {}
        if charger.lacks_list:
            return {"offline": True}
        is_closed = held.list_digest and (charger.only_bays or not (charger.free or "list" in held.problems))
        return {"list": True, "offline": True, "unknown": False} if is_closed else {"list": True, "offline": True}

    def _has_former_switches(self) -> bool:
        return bool(self._held.switches and not self._switches())

    def _switches_are_due(self) -> bool:
        """Somebody may have changed them at the charger, so they are looked at again and again.

        One with neither list nor bay has only its cache, which is empty at first. It is set once, at a later look.
        """
        charger, wanted = self.charger, self._switches()
        is_new = wanted != self._held.switches
        if charger.lacks_list and charger.keeps_list and not charger.bay_groups:
            is_due = is_new and self._doubt is Recheck.ALL and "list" not in self.failures
        else:
            is_due = is_new or self._doubt >= (Recheck.LIST if "switches" in self._held.problems else Recheck.ALL)
        return bool(wanted) and self._is_due("switches", anyway=is_due)

    async def _set_switches(self) -> str | None:
        wanted = self._switches()
        answer = await self._means.ask(self.charger, SetSwitches(tuple(wanted.items())))
        if answer.outcome in (CommandOutcome.ACCEPTED, CommandOutcome.REFUSED):
            self._held.switches = wanted
        if answer.outcome is not CommandOutcome.ACCEPTED:
            raise SyncFailed(answer)
        is_missed = wanted["offline"] and "offline" in answer.payload["absent"]
        return "has no setting for offline authorization" if is_missed else None
