"""Bringing one charger's local list to the one that it should hold."""

import math

from csms.authorization.offline.charger_state import OfflineCharger
from csms.authorization.offline.list_updates import EMPTY, ListLimits, LocalList, fit_list, plan_updates
from csms.authorization.offline.sync_io import SyncFailed, SyncIo, SyncMemory
from csms.fleet.commands import CommandOutcome, CommandResult, ReadListLimits, ReadListVersion, SendList, SetSwitches

NO_LIST = CommandResult(CommandOutcome.REFUSED, "keeps no local list")

# For a charger that does not state its limits.
_USUAL_ENTRIES, _USUAL_AT_A_TIME = 1000, 20
_MAX_AT_A_TIME = 100  # a limit may be waiting behind the message
_NO_ROOM = ListLimits(0, 1, math.inf, 0)


class ListSync:
    """It changes the charger's `held` as it goes, and leaves storing that to its caller."""

    def __init__(self, means: SyncIo, charger: OfflineCharger, notes: SyncMemory) -> None:
        self._means, self._charger, self._held, self._notes = means, charger, charger.held, notes
        self.given: LocalList | None = None  # what it holds now, if that is new
        self.counts: dict[str, int] = {}

    async def run(self, wanted: LocalList, *, compare: bool) -> str | None:
        """Say what is wrong with its list, if anything. Without `compare`, the right version is enough."""
        held, keeps_list, problem = self._held, self._charger.keeps_list, None
        try:
            version = await self._version()
            if compare or held.list_wanted_digest != wanted.digest or not self._is_in_step(version):
                problem = await self._update(version, wanted)
        except SyncFailed as failed:
            if failed.answer is not NO_LIST or keeps_list:
                if failed.answer.outcome is CommandOutcome.REFUSED:  # asking again would change nothing
                    held.list_wanted_digest = wanted.digest
                raise
        held.list_wanted_digest = wanted.digest if keeps_list else None
        return problem

    def _is_in_step(self, version: int) -> bool:
        """Versions only go up, so one that is as we left it also shows that no later update was half done."""
        digest = self._held.list_digest
        return digest is not None and (version == self._held.list_version or (digest == EMPTY.digest and not version))

    async def _reported_version(self) -> int:
        version: int | None = (await self._means.require(self._charger, ReadListVersion()))["version"]
        if version is None:
            raise self._lacks_list()
        return version

    async def _version(self) -> int:
        """A list that is switched off looks like one that is lost, or on 1.6 like none at all."""
        version = await self._reported_version()
        if self._charger.keeps_list and not self._is_in_step(version):
            switched = await self._means.ask(self._charger, SetSwitches((("list", True),)))
            # MicroOcpp asks for a restart, but needs none.
            if switched.payload.get("changed") or switched.outcome is CommandOutcome.REFUSED:
                version = await self._reported_version()
            if version < 0:
                raise self._lacks_list() if switched.outcome is CommandOutcome.ACCEPTED else SyncFailed(switched)
        if version < 0:
            raise SyncFailed(NO_LIST)
        return version

    def _lacks_list(self) -> SyncFailed:
        self._held.list_lacking_in, self._held.list_digest = self._charger.firmware, None
        return SyncFailed(NO_LIST)

    async def _update(self, version: int, wanted: LocalList) -> str | None:
        held = self._held
        known = held.list_digest if self._is_in_step(version) else None
        before = await self._means.held_list(known) if known else None
        room = await self._room() if wanted else _NO_ROOM
        if held.list_wanted_digest is None:  # so that even a list that is half sent is taken off again
            held.list_wanted_digest = ""
            await self._means.store(self._charger, None)
        held.list_version, held.list_digest = max(held.list_version, version) % 2**30, None  # it must fit 32 bits
        holds, lacking = await self._send(before, wanted, room)
        # A 2.x charger may take a list that is switched off, and then calls its version 0 (D02.FR.03).
        if holds and before is None and await self._reported_version() != held.list_version:
            raise SyncFailed(CommandResult(CommandOutcome.REFUSED, "accepts a local list, but then has none"))
        held.list_digest, self.given = holds.digest, None if holds == before else holds
        self.counts = {"version": held.list_version, "tokens": len(holds), "left_out": len(wanted) - len(holds)}
        return f"has room for only {len(holds)} of {len(holds) + lacking} cards in its local list" if lacking else None

    async def _room(self) -> ListLimits:
        if self._notes.room is None:
            limits = await self._means.require(self._charger, ReadListLimits())
            if not limits["available"]:
                raise self._lacks_list()
            self._notes.room = ListLimits(
                limits["max_entries"] or _USUAL_ENTRIES,
                min(limits["max_per_message"] or _USUAL_AT_A_TIME, _MAX_AT_A_TIME),
                limits["max_bytes"] or math.inf,
                limits["max_id_length"],
            )
        return self._notes.room

    async def _send(self, before: LocalList | None, wanted: LocalList, room: ListLimits) -> tuple[LocalList, int]:
        """What it holds in the end, and for how many more it lacks room.

        It may take less than it says. So after a refusal it gets the whole list (D01.FR.03), then smaller parts,
        and when it refuses even one more entry, it is full.
        """
        is_afresh, taken, largest = before is None, 0, 0
        while True:
            target, lacking = fit_list(wanted, room.entries, room.max_id_length)
            for full, entries in plan_updates(before, target, room):
                answer = await self._send_part(SendList(self._held.list_version + 1, full, entries))
                if answer.outcome is not CommandOutcome.ACCEPTED:
                    break
                taken, largest = len(entries) + (0 if full else taken), max(largest, len(entries))
            else:
                return target, lacking
            halved = room._replace(at_a_time=len(entries) // 2)
            if answer.outcome is not CommandOutcome.REFUSED:
                if answer.outcome is CommandOutcome.UNANSWERED and halved.at_a_time:  # it may have run out of memory
                    self._notes.room = halved
                raise SyncFailed(answer)
            if not is_afresh:
                is_afresh, taken = True, 0
            elif halved.at_a_time:
                room = self._notes.room = halved
            elif taken:
                room = self._notes.room = room._replace(entries=taken, at_a_time=largest)
            else:
                self._notes.room = None
                raise SyncFailed(answer)
            before = LocalList(target.entries[:taken]) if taken else None

    async def _send_part(self, part: SendList) -> CommandResult:
        if self._notes.interrupted:
            return CommandResult(CommandOutcome.NOT_SENT, "is being withdrawn")
        answer = await self._means.ask(self._charger, part)
        if answer.outcome is not CommandOutcome.REFUSED:
            self._held.list_version = part.version
        if answer.outcome is CommandOutcome.ACCEPTED and not answer.payload["available"]:
            raise self._lacks_list()
        return answer
