"""Updating one charger's Local Authorization List, with GetLocalListVersion and SendLocalList."""

import math

from csms.authorization.offline.charger_state import UNKNOWN_LIST, OfflineCharger
from csms.authorization.offline.list_updates import EMPTY, ListLimits, LocalList, fit_list, plan_updates
from csms.authorization.offline.sync_io import SyncFailed, SyncIo, SyncMemory
from csms.common.messages import Message
from csms.fleet.commands import CommandOutcome, CommandResult, ReadListLimits, ReadListVersion, SendList, SetSwitches

NO_LIST = CommandResult(CommandOutcome.REFUSED, Message("offline-list-unsupported"))

# For a charger that does not state its limits.
_DEFAULT_ENTRIES, _DEFAULT_PER_MESSAGE = 1000, 20
_MAX_PER_MESSAGE = 100  # a charging profile may be waiting behind the message
_NO_ROOM = ListLimits(0, 1, math.inf, 0)


class ListSync:
    """Sends a charger the list that it should hold. It updates the `InstalledState`, which its caller stores."""

    def __init__(self, io: SyncIo, charger: OfflineCharger, memory: SyncMemory) -> None:
        self._io, self._charger, self._installed, self._memory = io, charger, charger.installed, memory
        self.sent: LocalList | None = None  # what it holds now, if that is new
        self.counts: dict[str, int] = {}

    async def run(self, wanted: LocalList, *, compare: bool) -> Message | None:
        """Update the list, and return what is still wrong with it, or raise `SyncFailed`.

        With `compare`, the entries are compared even if the charger reports the version that we gave it.
        """
        installed, keeps_list, problem = self._installed, self._charger.keeps_list, None
        try:
            version = await self._version()
            if compare or installed.list_wanted_digest != wanted.digest or not self._is_in_sync(version):
                problem = await self._update(version, wanted)
        except SyncFailed as failed:
            if failed.result is not NO_LIST or keeps_list:
                if failed.result.outcome is CommandOutcome.REFUSED:  # asking again would change nothing
                    installed.list_wanted_digest = wanted.digest
                raise
        installed.list_wanted_digest = wanted.digest if keeps_list else None
        return problem

    def _is_in_sync(self, version: int) -> bool:
        """Return whether it holds the list that we stored. Versions only go up, so no later update is half done."""
        digest, stored_version = self._installed.list_digest, self._installed.list_version
        return digest is not None and (version == stored_version or (digest == EMPTY.digest and not version))

    async def _reported_version(self) -> int:
        version: int | None = (await self._io.require(self._charger, ReadListVersion()))["version"]
        if version is None:
            raise self._mark_unsupported()
        return version

    async def _version(self) -> int:
        """Return the version, after switching the list on if need be. One that is off looks lost, or unsupported."""
        version = await self._reported_version()
        if self._charger.keeps_list and not self._is_in_sync(version):
            switched = await self._io.call(self._charger, SetSwitches((("list", True),)))
            # MicroOcpp asks for a restart, but needs none.
            if switched.payload.get("changed") or switched.outcome is CommandOutcome.REFUSED:
                version = await self._reported_version()
            if version < 0:
                raise self._mark_unsupported() if switched.outcome is CommandOutcome.ACCEPTED else SyncFailed(switched)
        if version < 0:
            raise SyncFailed(NO_LIST)
        return version

    def _mark_unsupported(self) -> SyncFailed:
        """Note that this firmware keeps no list, and return the failure to raise."""
        self._installed.list_lacking_in, self._installed.list_digest = self._charger.firmware, None
        return SyncFailed(NO_LIST)

    async def _update(self, version: int, wanted: LocalList) -> Message | None:
        installed = self._installed
        known = installed.list_digest if self._is_in_sync(version) else None
        before = await self._io.stored_list(known) if known else None
        limits = await self._limits() if wanted else _NO_ROOM
        if installed.list_wanted_digest is None:  # so that even a list that is half sent is taken off again
            installed.list_wanted_digest = UNKNOWN_LIST
            await self._io.store(self._charger, None)
        installed.list_version = max(installed.list_version, version) % 2**30  # it must fit 32 bits
        installed.list_digest = None
        holds, left_over = await self._send(before, wanted, limits)
        # A 2.x charger may take a list that is switched off, and then calls its version 0 (D02.FR.03).
        if holds and before is None and await self._reported_version() != installed.list_version:
            raise SyncFailed(CommandResult(CommandOutcome.REFUSED, Message("offline-list-not-kept")))
        installed.list_digest, self.sent = holds.digest, None if holds == before else holds
        self.counts = {"version": installed.list_version, "tokens": len(holds), "left_out": len(wanted) - len(holds)}
        return Message("offline-list-full", held=len(holds), wanted=len(holds) + left_over) if left_over else None

    async def _limits(self) -> ListLimits:
        if self._memory.limits is None:
            stated = await self._io.require(self._charger, ReadListLimits())
            if not stated["available"]:
                raise self._mark_unsupported()
            entries, size = stated["max_entries"] or _DEFAULT_ENTRIES, stated["max_bytes"] or math.inf
            per_message = min(stated["max_per_message"] or _DEFAULT_PER_MESSAGE, _MAX_PER_MESSAGE)
            self._memory.limits = ListLimits(entries, per_message, size, stated["max_id_length"])
        return self._memory.limits

    async def _send(self, before: LocalList | None, wanted: LocalList, limits: ListLimits) -> tuple[LocalList, int]:
        """Send the updates. Return what the charger then holds, and for how many more entries it lacks room.

        It may take less than it says. So after a refusal it gets the whole list (D01.FR.03), then smaller parts,
        and when it refuses even one more entry, it is full.
        """
        is_from_scratch, taken, largest = before is None, 0, 0
        while True:
            target, left_over = fit_list(wanted, limits.max_entries, limits.max_id_length)
            for full, entries in plan_updates(before, target, limits):
                result = await self._send_update(SendList(self._installed.list_version + 1, full, entries))
                if result.outcome is not CommandOutcome.ACCEPTED:
                    break
                taken, largest = len(entries) + (0 if full else taken), max(largest, len(entries))
            else:
                return target, left_over
            halved = limits._replace(max_per_message=len(entries) // 2)
            if result.outcome is not CommandOutcome.REFUSED:
                # A charger that gives no answer may have run out of memory.
                if result.outcome is CommandOutcome.UNANSWERED and halved.max_per_message:
                    self._memory.limits = halved
                raise SyncFailed(result)
            if not is_from_scratch:
                is_from_scratch, taken = True, 0
            elif halved.max_per_message:
                limits = self._memory.limits = halved
            elif taken:
                limits = self._memory.limits = limits._replace(max_entries=taken, max_per_message=largest)
            else:
                self._memory.limits = None
                raise SyncFailed(result)
            before = LocalList(target.entries[:taken]) if taken else None

    async def _send_update(self, update: SendList) -> CommandResult:
        if self._memory.interrupted:
            return CommandResult(CommandOutcome.NOT_SENT, Message("offline-list-interrupted"))
        result = await self._io.call(self._charger, update)
        if result.outcome is not CommandOutcome.REFUSED:
            self._installed.list_version = update.version
        if result.outcome is CommandOutcome.ACCEPTED and not result.payload["available"]:
            raise self._mark_unsupported()
        return result
