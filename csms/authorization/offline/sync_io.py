"""The calls and the SQL by which chargers are synced. They come back in crowds, and then share their statements."""

import functools
import math
from dataclasses import dataclass, field
from datetime import timedelta
from enum import IntEnum
from typing import Any, NamedTuple

from csms.authorization.offline import charger_state
from csms.authorization.offline.charger_state import OfflineCharger, SyncPart
from csms.authorization.offline.list_updates import ListLimits, LocalList
from csms.common.tasks import Tasks
from csms.db.query_batcher import QueryBatcher
from csms.fleet.commands import Command, CommandOutcome, CommandResult, SendList
from csms.fleet.dispatch import send
from csms.services import Services

# A call that is not answered holds up the limits behind it. Writing a list to flash takes longer.
_ANSWER_WITHIN, _LIST_TAKEN_WITHIN = timedelta(seconds=10), timedelta(seconds=30)
# So that filling thousands of lists leaves time for answering chargers.
_SECONDS_A_CALL, _SECONDS_AN_ENTRY, _BURST_SECONDS = 0.001, 0.00005, 0.05
_MAX_LISTS_REMEMBERED = 32


class Recheck(IntEnum):
    """How much of what a charger holds may have changed without us."""

    NONE = 0
    LIST = 1  # it has been away
    ALL = 2  # it has booted, or has not been looked at for long


class SyncRetry(NamedTuple):
    failures: int  # in a row
    monotonic: float


@dataclass(slots=True)
class SyncMemory:
    """What is remembered of a charger between two syncs, and can be found out again."""

    checked_tick: float
    doubt: Recheck = Recheck.NONE
    room: ListLimits | None = None
    retries: dict[SyncPart, SyncRetry] = field(default_factory=dict)  # of what it has not answered
    interrupted: bool = False  # the list that it is being sent is no longer wanted


class SyncFailed(Exception):
    def __init__(self, answer: CommandResult) -> None:
        self.answer = answer


class SyncIo:
    def __init__(self, services: Services, tasks: Tasks) -> None:
        self.services, self.monotonic = services, services.clock.monotonic
        self._facts = QueryBatcher(tasks, self._load)
        self._writes = QueryBatcher(tasks, functools.partial(charger_state.store, services.pool))
        self._reads = QueryBatcher(tasks, functools.partial(charger_state.load_lists, services.pool))
        self._lists: dict[str, LocalList] = {}
        self._free_tick = -math.inf

    async def facts(self, charger_id: int) -> OfflineCharger | None:
        return await self._facts.ask(charger_id)

    async def ask(self, charger: OfflineCharger, command: Command) -> CommandResult:
        """A bay waits for nobody."""
        entries, now = len(command.entries) if isinstance(command, SendList) else 0, self.monotonic()
        self._free_tick = max(now, self._free_tick) + _SECONDS_A_CALL + entries * _SECONDS_AN_ENTRY
        if (wait := self._free_tick - now - _BURST_SECONDS) > 0 and not (charger.bay_groups or charger.withdrawn):
            await self.services.clock.sleep(wait)
        within = _LIST_TAKEN_WITHIN if isinstance(command, SendList) else _ANSWER_WITHIN
        return await send(self.services, charger.id, command, within)

    async def require(self, charger: OfflineCharger, command: Command) -> dict[str, Any]:
        answer = await self.ask(charger, command)
        if answer.outcome is not CommandOutcome.ACCEPTED:
            raise SyncFailed(answer)
        return answer.payload

    async def held_list(self, digest: str) -> LocalList | None:
        if digest not in self._lists and (found := await self._reads.ask(digest)) is not None:
            self._remember(found)
        return self._lists.get(digest)

    async def store(self, charger: OfflineCharger, given: LocalList | None) -> None:
        await self._writes.ask((charger, given))
        if given is not None:
            self._remember(given)

    async def _load(self, charger_ids: list[int]) -> list[OfflineCharger | None]:
        found = await charger_state.load(self.services.pool, charger_ids, self.services.clock.now())
        return [*map({charger.id: charger for charger in found}.get, charger_ids)]

    def _remember(self, held: LocalList) -> None:
        self._lists[held.digest] = held
        if len(self._lists) > _MAX_LISTS_REMEMBERED:
            del self._lists[next(iter(self._lists))]
