"""Keeps asking the sources of a site's meters for readings, whatever their kind."""

import contextlib
import functools
from typing import Any

import aiohttp

from csms.common import logs
from csms.common.errors import Invalid
from csms.common.messages import Message
from csms.common.tasks import PeriodicTask, Tasks
from csms.metering.model import METERS_SQL, Meter
from csms.metering.registry import SOURCES, source_of
from csms.metering.source import MeterSource
from csms.services import Services


class MeterPoller:
    """Polls each meter of one site in a task of its own. Polling goes on while the database is away."""

    def __init__(self, services: Services, http: aiohttp.ClientSession, site_id: int) -> None:
        self._services, self._http, self._site_id, self._tasks = services, http, site_id, Tasks()
        self._meters: list[Meter] = []
        self.faults: dict[int, Message] = {}  # why a circuit's meter gives no reading
        self.task = PeriodicTask("loading meters", self._load, services.clock, every_seconds=300)

    async def close(self) -> None:
        """Stop polling, and close the sources."""
        await self._tasks.close()

    async def _load(self) -> None:
        rows = await self._services.pool.fetch(f"{METERS_SQL} where k.site_id = $1 order by k.id", self._site_id)
        if (meters := [Meter(**row) for row in rows if not SOURCES[row["kind"]].is_pushed]) != self._meters:
            await self.close()  # first, since many meters take one connection at a time
            self._meters = meters
            for meter in meters:
                self._tasks.spawn_logged("polling a meter", self._keep_polling(meter))

    async def _keep_polling(self, meter: Meter) -> None:
        async with contextlib.aclosing(source_of(self._services, meter)) as source:
            poll = functools.partial(self._poll, source)
            await PeriodicTask("polling a meter", poll, self._services.clock, every_seconds=meter.poll_seconds).run()

    async def _poll(self, source: MeterSource[Any]) -> None:
        meter = source.meter
        try:
            meter.publish(self._services.bus, await source.read(self._http))
            self.faults.pop(meter.circuit_id, None)
        except Invalid as fault:
            if self.faults.get(meter.circuit_id) != fault.message:
                logs.warning("a building's meter gives no reading", site=meter.site, cause=str(fault))
            self.faults[meter.circuit_id] = fault.message
