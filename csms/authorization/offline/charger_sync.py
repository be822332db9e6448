"""One sync of one charger: correcting its local list, its cache and its switches, and noting what went wrong."""

import copy
from collections.abc import Awaitable

from csms.authorization import authorization_cache
from csms.authorization.offline.allowed_tokens import AllowedTokens
from csms.authorization.offline.charger_state import OfflineCharger, SyncPart
from csms.authorization.offline.list_sync import NO_LIST, ListSync
from csms.authorization.offline.list_updates import EMPTY, LocalList
from csms.authorization.offline.sync_io import Recheck, SyncFailed, SyncIo, SyncMemory, SyncRetry
from csms.common.messages import Message
from csms.common.rate_limit import back_off_seconds
from csms.fleet.commands import ClearCache, CommandOutcome, CommandResult, SetSwitches, Switch

_FIRST_RETRY_SECONDS, _MAX_RETRY_SECONDS = 5, 3600


class ChargerSync:
    """Works out which parts of a charger are out of date, and corrects them. It is used once."""

    def __init__(
        self, io: SyncIo, charger: OfflineCharger, tokens: AllowedTokens, memory: SyncMemory, recheck: Recheck
    ) -> None:
        self.charger, self._installed, self._recheck = charger, charger.installed, recheck
        self._io, self._tokens, self._memory, self._stale = io, tokens, memory, tokens.stale_entries(charger)
        self.list_sync = ListSync(io, charger, memory)
        self.failures: dict[SyncPart, CommandResult] = {}

    def has_work(self) -> bool:
        """Return whether `run` would send or store anything."""
        is_due = self._list_is_due() or self._cache_is_due() or self._switches_are_due()
        return is_due or self._remaining_problems() != self._installed.problems or self._has_obsolete_switches()

    async def run(self, *, compare: bool) -> None:
        """Correct each part that is due, and store the result. `compare` is as in `ListSync.run`.

        The switches come last, so that the charger does not begin to use a list or a cache that is out of date.
        """
        installed, before = self._installed, copy.copy(self._installed)
        if self._list_is_due():
            compare = compare or "list" in installed.problems
            await self._attempt("list", self.list_sync.run(self._wanted_list(), compare=compare))
        if self._cache_is_due():
            await self._attempt("cache", self._clear_cache())
        if self._switches_are_due():
            await self._attempt("switches", self._set_switches())
        if self._has_obsolete_switches():
            installed.switches = {}
        installed.problems = self._remaining_problems()
        if installed != before or installed.problem != self.charger.stored_problem or self.list_sync.sent is not None:
            await self._io.store(self.charger, self.list_sync.sent)

    async def _attempt(self, part: SyncPart, work: Awaitable[Message | None]) -> None:
        """Do the work for one part, note its problem, and plan a retry if the charger did not answer.

        One call without an answer is no problem yet, since the charger may only have lost its connection.
        """
        retry = self._memory.retries.pop(part, None)
        try:
            problem = await work
        except SyncFailed as failed:
            # As it will be read back from the database, so that the same failure next time is no change.
            problem = Message.of(Message.of(failed.result.reason).to_json())
            self.failures[part] = failed.result
            if failed.result.outcome is not CommandOutcome.REFUSED:
                failures = retry.failures + 1 if retry else 1
                seconds = min(_FIRST_RETRY_SECONDS * back_off_seconds(failures, max_seconds=2**30), _MAX_RETRY_SECONDS)
                self._memory.retries[part] = SyncRetry(failures, self._io.monotonic() + seconds)
                if failures == 1 or failed.result.outcome is CommandOutcome.NOT_SENT:
                    return
        others = {other: message for other, message in self._installed.problems.items() if other != part}
        self._installed.problems = others | ({part: problem} if problem else {})

    def _is_due(self, part: SyncPart, *, without_retry: bool) -> bool:
        """Return whether a part's retry is due, or `without_retry` if none is planned."""
        retry = self._memory.retries.get(part)
        return retry.due_at <= self._io.monotonic() if retry else without_retry

    def _remaining_problems(self) -> dict[SyncPart, Message]:
        """Return the problems of the parts that still matter, and drop the retries of the others."""
        problems, charger = dict(self._installed.problems), self.charger
        matters = {"list": self._has_list(), "cache": self._cache_is_stale(), "switches": self._wanted_switches()}
        for part in [part for part in (*problems, *self._memory.retries) if not matters[part]]:
            problems.pop(part, None)
            self._memory.retries.pop(part, None)
        return problems | ({"list": Message.of(NO_LIST.reason)} if charger.keeps_list and charger.lacks_list else {})

    def _wanted_list(self) -> LocalList:
        return self._tokens.list_for(self.charger) if self.charger.keeps_list else EMPTY

    def _has_list(self) -> bool:
        """Return whether it should hold a list, or may still hold one of ours."""
        charger = self.charger
        return not charger.lacks_list and (charger.keeps_list or self._installed.list_wanted_digest is not None)

    def _list_is_due(self) -> bool:
        if not self._has_list():
            return False
        has_changed = self._installed.list_wanted_digest != self._wanted_list().digest
        return self._is_due("list", without_retry=has_changed or self._recheck > Recheck.NONE)

    def _cache_is_stale(self) -> bool:
        """Return whether its cache must be cleared. A former server's entries are, once, as soon as they matter."""
        matters = self._tokens.has_refusals or self.charger.only_bays or self._has_list()
        return bool(self._stale) or (matters and not self._installed.cache_cleared)

    def _cache_is_due(self) -> bool:
        is_worth_a_try = "cache" not in self._installed.problems or self._recheck > Recheck.NONE
        return self._cache_is_stale() and self._is_due("cache", without_retry=is_worth_a_try)

    async def _clear_cache(self) -> None:
        """Send ClearCache. If that is refused, switch the cache off, provided that the list can take its place."""
        charger = self.charger
        result = await self._io.call(charger, ClearCache(only_if_any=True))
        can_do_without = charger.only_bays or (charger.keeps_list and self._installed.list_digest)
        if result.outcome is CommandOutcome.REFUSED and can_do_without:
            switched = await self._io.call(charger, SetSwitches((("cache", False),)))
            if switched.outcome is CommandOutcome.ACCEPTED and not switched.payload["absent"]:
                result = switched
        if result.outcome is not CommandOutcome.ACCEPTED:
            raise SyncFailed(CommandResult(result.outcome, Message("offline-cache-not-cleared", reason=result.reason)))
        await authorization_cache.forget(self._io.services.pool, charger.id, self._stale)
        self._installed.cache_cleared, self._stale = True, []

    def _wanted_switches(self) -> dict[Switch, bool]:
        """Return the switches that it should have.

        A card that has left the list is an unknown one. So where the list is complete, unknown cards may not start.
        """
        charger, installed = self.charger, self._installed
        if charger.withdrawn:
            return {"offline": False, "unknown": False}
        if not charger.keeps_list:
            return {}
        if charger.lacks_list:
            return {"offline": True}
        is_closed = installed.list_digest and (charger.only_bays or not (charger.free or "list" in installed.problems))
        return {"list": True, "offline": True, "unknown": False} if is_closed else {"list": True, "offline": True}

    def _has_obsolete_switches(self) -> bool:
        return bool(self._installed.switches and not self._wanted_switches())

    def _switches_are_due(self) -> bool:
        """Return whether to set the switches. Somebody may change them at the charger, so each full recheck does.

        A charger with neither list nor bay has only its cache, which starts empty. It is set once, at a later recheck.
        """
        charger, wanted = self.charger, self._wanted_switches()
        is_new, has_problem = wanted != self._installed.switches, "switches" in self._installed.problems
        if charger.lacks_list and charger.keeps_list and not charger.bay_groups:
            is_due = is_new and self._recheck is Recheck.ALL and "list" not in self.failures
        else:
            is_due = is_new or self._recheck >= (Recheck.LIST if has_problem else Recheck.ALL)
        return bool(wanted) and self._is_due("switches", without_retry=is_due)

    async def _set_switches(self) -> Message | None:
        wanted = self._wanted_switches()
        result = await self._io.call(self.charger, SetSwitches(tuple(wanted.items())))
        if result.outcome in (CommandOutcome.ACCEPTED, CommandOutcome.REFUSED):
            self._installed.switches = wanted
        if result.outcome is not CommandOutcome.ACCEPTED:
            raise SyncFailed(result)
        is_missing = wanted["offline"] and "offline" in result.payload["absent"]
        return Message("offline-setting-missing") if is_missing else None
