"""What all syncs share: paced calls to chargers, batched SQL, and what is kept in memory between two syncs."""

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

# A call that is not answered holds up the charging profiles behind it. Writing a list to flash takes longer.
_CALL_TIMEOUT, _SEND_LIST_TIMEOUT = timedelta(seconds=10), timedelta(seconds=30)
# So that filling thousands of lists leaves time for answering chargers.
_SECONDS_PER_CALL, _SECONDS_PER_ENTRY, _BURST_SECONDS = 0.001, 0.00005, 0.05
_MAX_LISTS_REMEMBERED = 32


class Recheck(IntEnum):
    """How much of a charger must be checked again, because it may have changed without us."""

    NONE = 0
    LIST = 1  # it has reconnected
    ALL = 2  # it has booted, or has not been checked for long


class SyncRetry(NamedTuple):
    """The next attempt at a part for which a charger gave no answer."""

    failures: int  # in a row
    due_at: float  # monotonic


@dataclass(slots=True)
class SyncMemory:
    """What is remembered of a charger between two syncs, and can be found out again."""

    checked_at: float  # monotonic: its last full recheck
    recheck: Recheck = Recheck.NONE
    limits: ListLimits | None = None
    retries: dict[SyncPart, SyncRetry] = field(default_factory=dict)
    interrupted: bool = False  # the list that it is being sent is no longer wanted


class SyncFailed(Exception):
    """A part of a sync has failed, with this result."""

    def __init__(self, result: CommandResult) -> None:
        self.result = result


class SyncIo:
    """Reaches chargers and the database. Chargers reconnect in crowds, and then share their statements."""

    def __init__(self, services: Services, tasks: Tasks) -> None:
        self.services, self.monotonic = services, services.clock.monotonic
        self.chargers = QueryBatcher(tasks, self._load)  # by id; None for one that has been removed
        self._writes = QueryBatcher(tasks, functools.partial(charger_state.store, services.pool))
        self._reads = QueryBatcher(tasks, functools.partial(charger_state.load_lists, services.pool))
        self._lists: dict[str, LocalList] = {}
        self._busy_until = -math.inf

    async def call(self, charger: OfflineCharger, command: Command) -> CommandResult:
        """Send a command in its turn, and return the result. A bay and a withdrawn charger do not wait."""
        entries, now = len(command.entries) if isinstance(command, SendList) else 0, self.monotonic()
        self._busy_until = max(now, self._busy_until) + _SECONDS_PER_CALL + entries * _SECONDS_PER_ENTRY
        if (wait := self._busy_until - now - _BURST_SECONDS) > 0 and not (charger.bay_groups or charger.withdrawn):
            await self.services.clock.sleep(wait)
        timeout = _SEND_LIST_TIMEOUT if isinstance(command, SendList) else _CALL_TIMEOUT
        return await send(self.services, charger.id, command, timeout)

    async def require(self, charger: OfflineCharger, command: Command) -> dict[str, Any]:
        """Send a command and return its payload, or raise `SyncFailed`."""
        result = await self.call(charger, command)
        if result.outcome is not CommandOutcome.ACCEPTED:
            raise SyncFailed(result)
        return result.payload

    async def stored_list(self, digest: str) -> LocalList | None:
        """Return the list with this digest, or None if it is no longer stored."""
        if digest not in self._lists and (found := await self._reads.ask(digest)) is not None:
            self._remember(found)
        return self._lists.get(digest)

    async def store(self, charger: OfflineCharger, sent: LocalList | None) -> None:
        """Store what a charger holds, with the list that it has just been sent, if any."""
        await self._writes.ask((charger, sent))
        if sent is not None:
            self._remember(sent)

    async def _load(self, charger_ids: list[int]) -> list[OfflineCharger | None]:
        found = await charger_state.load(self.services.pool, charger_ids, self.services.clock.now())
        return [*map({charger.id: charger for charger in found}.get, charger_ids)]

    def _remember(self, local_list: LocalList) -> None:
        self._lists[local_list.digest] = local_list
        if len(self._lists) > _MAX_LISTS_REMEMBERED:
            del self._lists[next(iter(self._lists))]
