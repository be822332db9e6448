"""Keeps the stored limits at or above whatever the chargers may be drawing."""

import asyncio
from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple, Protocol

from csms.common.clock import Clock
from csms.common.tasks import PeriodicTask
from csms.power.control.engine import ControlEngine
from csms.power.model.site_config import Purpose, SiteConfig, StoredLimit
from csms.power.model.time import Moment


class DetectedCapabilities(NamedTuple):
    charger_id: int
    reset_count: int
    capabilities: dict[str, Any]
    model_findings: dict[str, bool | None]


class LimitStore(Protocol):
    """One site's part of the database, under one lease."""

    async def load(self, only: Collection[int] | None) -> SiteConfig | None:
        """With `only`, chargers other than these may be as they were at the latest load."""

    async def load_limits(self, evse_ids: list[int]) -> list[StoredLimit]: ...

    async def commit(
        self, limits: list[StoredLimit], profiles_cleared: list[int], detected: list[DetectedCapabilities]
    ) -> None:
        """All or nothing. It fails if another controller has taken over."""


class LimitWriter:
    """The only writer for its site, so writes land in order, and all the raises of one step share a commit."""

    def __init__(self, store: LimitStore, engine: ControlEngine, clock: Clock, now: Callable[[], Moment]) -> None:
        self._store, self._engine, self._now = store, engine, now
        self._stored: dict[tuple[int, Purpose], StoredLimit] = {}
        self._profiles_cleared: set[int] = set()
        self._waiting: list[asyncio.Future[bool]] = []
        self.routine = PeriodicTask("storing limits", self.write, clock, every_seconds=60)

    async def stored(self) -> bool:
        """Wait until the limits as they are now have committed, and say whether they did."""
        committed: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self._waiting.append(committed)
        self.routine.wake()
        return await committed

    def profiles_cleared(self, charger_id: int) -> None:
        self._profiles_cleared.add(charger_id)

    def forget(self, evse_ids: Iterable[int]) -> None:
        """These have been elsewhere, so their rows may have changed."""
        for evse_id in evse_ids:
            self._stored.pop((evse_id, "default"), None)
            self._stored.pop((evse_id, "transaction"), None)

    async def write(self) -> None:
        waiting, self._waiting = self._waiting, []
        changed = [limit for limit in self._engine.to_store(self._now()) if self._stored.get(limit[:2]) != limit]
        changed_chargers = [
            charger for charger in self._engine.chargers.values() if charger.detected is not charger.stored
        ]
        detected = [
            DetectedCapabilities(c.config.id, c.config.reset_count, c.detected, dict(c.model_findings))
            for c in changed_chargers
        ]
        profiles_cleared, committed = set(self._profiles_cleared), False
        try:
            # After a failure we cannot tell what the rows hold.
            for limit in changed:
                self._stored.pop(limit[:2], None)
            if changed or profiles_cleared or detected or waiting:
                await self._store.commit(changed, sorted(profiles_cleared), detected)
            self._stored |= {limit[:2]: limit for limit in changed}
            self._profiles_cleared -= profiles_cleared
            for charger, lesson in zip(changed_chargers, detected, strict=True):
                charger.stored = lesson.capabilities
                charger.model_findings = dict(charger.model_findings.items() - lesson.model_findings.items())
            committed = True
        finally:
            for waiter in waiting:
                if not waiter.done():
                    waiter.set_result(committed)
