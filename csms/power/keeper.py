"""Keeps the stored limits at or above whatever the chargers may be drawing."""

import asyncio
import itertools
from collections.abc import Callable, Iterable

from csms.operations.context import Services
from csms.power import storage
from csms.power.facts import Purpose, StoredLimit
from csms.store.database import transaction
from csms.tasks import Routine


class Keeper:
    """The only writer for its site, so writes land in order, and all the raises of one step share a commit."""

    def __init__(
        self, services: Services, site_id: int, lease: int, limits: Callable[[], Iterable[StoredLimit]]
    ) -> None:
        self._services, self._site_id, self._lease, self._limits = services, site_id, lease, limits
        self._stored: dict[tuple[int, Purpose], StoredLimit] = {}
        self._adopted: set[int] = set()
        self._waiting: list[asyncio.Future[bool]] = []
        self._revisions = itertools.count(1)
        self.routine = Routine("storing limits", self._write, services.clock, every_seconds=60)

    async def stored(self) -> bool:
        """Wait until the limits as they are now have committed, and say whether they did."""
        committed: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self._waiting.append(committed)
        self.routine.wake()
        return await committed

    def adopted(self, charger_id: int) -> None:
        self._adopted.add(charger_id)

    def forget(self, evse_ids: Iterable[int]) -> None:
        """These have been elsewhere, so their rows may have changed."""
        for evse_id in evse_ids:
            self._stored.pop((evse_id, "default"), None)
            self._stored.pop((evse_id, "transaction"), None)

    async def _write(self) -> None:
        waiting, self._waiting = self._waiting, []
        changed = [limit for limit in self._limits() if self._stored.get(limit[:2]) != limit]
        adopted, committed = set(self._adopted), False
        try:
            # After a failure we cannot tell what the rows hold.
            for limit in changed:
                self._stored.pop(limit[:2], None)
            if changed or adopted or waiting:
                await self._commit(changed, adopted)
            self._stored |= {limit[:2]: limit for limit in changed}
            self._adopted -= adopted
            committed = True
        finally:
            for waiter in waiting:
                if not waiter.done():
                    waiter.set_result(committed)

    async def _commit(self, changed: list[StoredLimit], adopted: set[int]) -> None:
        async with transaction(self._services.pool) as db:
            await storage.hold_lease(db, self._site_id, self._lease)
            if adopted:
                await storage.mark_adopted(db, self._site_id, sorted(adopted))
            await storage.store_limits(db, self._site_id, (self._lease, next(self._revisions)), changed)
            await storage.record_pauses(db, changed, self._services.clock.now())
