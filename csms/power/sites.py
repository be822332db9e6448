"""A controller for each managed site."""

from csms.fleet.signals import SITE_CHANGED
from csms.operations.context import Services
from csms.power import storage
from csms.power.controller import Controller
from csms.tasks import Routine


class Controllers:
    def __init__(self, services: Services) -> None:
        self._services = services
        self._running: dict[int, Controller] = {}
        self.routine = Routine("starting controllers", self._reconcile, services.clock, every_seconds=30)
        services.bus.subscribe(SITE_CHANGED, self._site_changed)

    async def close(self) -> None:
        while self._running:
            await self._running.popitem()[1].close()

    def _site_changed(self, site_id: int) -> None:
        if controller := self._running.get(site_id):
            controller.loader.wake()
        self.routine.wake()

    async def _reconcile(self) -> None:
        managed = await storage.managed_sites(self._services.pool)
        for site_id in self._running.keys() - managed.keys():
            await self._running.pop(site_id).close()
        for site_id in managed.keys() - self._running.keys():
            lease = await storage.take_lease(self._services.pool, site_id)
            self._running[site_id] = Controller(self._services, site_id, managed[site_id], lease)
