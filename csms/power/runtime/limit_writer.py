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
    """What has been found out about a charger. It is stored only if the operator has not reset it meanwhile."""

    charger_id: int
    reset_count: int
    capabilities: dict[str, Any]
    model_findings: dict[str, bool | None]


class LimitStore(Protocol):
    """One site's part of the database, under one lease."""

    async def load(self, only: Collection[int] | None) -> SiteConfig | None:
        """Read the site, or None if it is gone. With `only`, other chargers may be as they were at the latest load."""

    async def load_limits(self, evse_ids: list[int]) -> list[StoredLimit]:
        """Read the stored limits of some EVSEs."""

    async def commit(self, limits: list[StoredLimit], cleared: list[int], detected: list[DetectedCapabilities]) -> None:
        """Store limits, which chargers are `cleared`, and capabilities, all or nothing. It fails without the lease."""


class LimitWriter:
    """The only writer of a site's limits. So writes land in order, and all the raises of one step share a commit."""

    def __init__(self, store: LimitStore, engine: ControlEngine, clock: Clock, now: Callable[[], Moment]) -> None:
        self._store, self._engine, self._now = store, engine, now
        self._stored: dict[tuple[int, Purpose], StoredLimit] = {}
        self._cleared: set[int] = set()
        self._waiting: list[asyncio.Future[bool]] = []
        self.task = PeriodicTask("storing limits", self.write, clock, every_seconds=60)

    async def wait_until_stored(self) -> bool:
        """Wait until the limits as they are now have committed, and say whether they did."""
        committed: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self._waiting.append(committed)
        self.task.wake()
        return await committed

    def mark_cleared(self, charger_id: int) -> None:
        """Have the next write store that a charger's old profiles have been cleared."""
        self._cleared.add(charger_id)

    def forget(self, evse_ids: Iterable[int]) -> None:
        """Have these EVSEs' rows written anew. They have been on another site, so the rows may have changed."""
        for evse_id in evse_ids:
            self._stored.pop((evse_id, "default"), None)
            self._stored.pop((evse_id, "transaction"), None)

    async def write(self) -> None:
        """Commit whatever has changed, and tell those who wait."""
        waiting, self._waiting = self._waiting, []
        limits = self._engine.to_store(self._now())
        changed = {key: limit for limit in limits if self._stored.get(key := (limit.evse_id, limit.purpose)) != limit}
        unsaved = [charger for charger in self._engine.chargers.values() if charger.detected is not charger.stored]
        detected = [
            DetectedCapabilities(c.config.id, c.config.reset_count, c.detected, {**c.model_findings}) for c in unsaved
        ]
        cleared, committed = set(self._cleared), False
        try:
            for key in changed:  # after a failure we cannot tell what the rows hold
                self._stored.pop(key, None)
            if changed or cleared or detected or waiting:
                await self._store.commit([*changed.values()], sorted(cleared), detected)
            self._stored |= changed
            self._cleared -= cleared
            for charger, saved in zip(unsaved, detected, strict=True):
                charger.stored = saved.capabilities
                charger.model_findings = dict(charger.model_findings.items() - saved.model_findings.items())
            committed = True
        finally:
            for waiter in waiting:
                if not waiter.done():
                    waiter.set_result(committed)
