"""Running a refresher for each module, and a pusher and a puller for each link and module that needs one."""

import asyncio
import contextlib
from collections.abc import Callable, Coroutine, Hashable, Sequence
from typing import Any

from csms.common.tasks import PeriodicTask, Tasks
from csms.roaming.ocpi.sync.modules import Incoming, Outgoing, receivers_of
from csms.roaming.ocpi.sync.puller import Pullable, Puller, is_pulled
from csms.roaming.ocpi.sync.pusher import Pusher
from csms.roaming.ocpi.sync.receiver import Receiver
from csms.roaming.ocpi.sync.refresher import Refresher
from csms.roaming.ocpi.sync.sender import WANTED, Sender
from csms.roaming.ocpi.transport.client import OcpiClient
from csms.roaming.ocpi.transport.links import LINKS_CHANGED, registered_links
from csms.roaming.ocpi.transport.server import Interface
from csms.services import Services

_REGISTRATIONS = "select peer_id, registered_at from ocpi_links where registered_at is not null"


class Sync(PeriodicTask):
    """The modules' interfaces, and their work on the leader. With no link, that is one query a minute."""

    def __init__(self, services: Services, client: OcpiClient, modules: Sequence[Outgoing | Pullable]) -> None:
        super().__init__("ocpi", self._assign, services.clock, every_seconds=60)
        self._services, self._client = services, client
        self.outgoing = [module for module in modules if isinstance(module, Outgoing)]
        self.incoming = [module for module in modules if not isinstance(module, Outgoing)]
        self._tasks, self._running = Tasks(), dict[Hashable, asyncio.Task[None]]()
        self._refreshers = {module.name: Refresher(services, module) for module in self.outgoing}
        self._links: object = None

    def interfaces(self) -> list[Interface]:
        """Return the sender and receiver interfaces."""
        return [
            *(Sender(self._services, module).interface() for module in self.outgoing),
            *(Receiver(self._services, each).interface() for each in self.incoming if isinstance(each, Incoming)),
        ]

    async def run(self, after: asyncio.Event | None = None) -> None:
        """Run until this node stops leading, and end all work with that."""
        async with contextlib.AsyncExitStack() as stack:
            stack.callback(self._running.clear)
            stack.push_async_callback(self._tasks.close)
            stack.callback(self._services.bus.subscribe(LINKS_CHANGED, self.wake))
            stack.callback(self._services.bus.subscribe(WANTED, self.wake))
            await super().run(after)

    async def _assign(self) -> None:
        services, client = self._services, self._client
        registrations = {row["peer_id"]: row["registered_at"] for row in await services.pool.fetch(_REGISTRATIONS)}
        links = await registered_links(services.pool) if registrations else []
        wanted: dict[Hashable, Callable[[], Coroutine[Any, Any, None]]] = {}
        for link in links:
            # A worker starts afresh, with no wait, when its link is registered again or its peer's state changes.
            peer_id = link.peer.id
            identity = peer_id, registrations.get(peer_id), link.peer.state
            for module in self.outgoing:
                if receivers_of(link, module.name):
                    wanted[module] = self._refreshers[module.name].run
                    if link.endpoint(module.name, "RECEIVER"):
                        wanted[module, identity] = Pusher(services, client, module, peer_id).run
            for pulled in self.incoming:
                if is_pulled(link, pulled):
                    wanted[pulled, identity] = Puller(services, client, pulled, peer_id).task.run
        if ended := [self._running.pop(key) for key in [*self._running] if key not in wanted]:
            for task in ended:
                task.cancel()
            await asyncio.wait(ended)
        for key, run in wanted.items():
            if key not in self._running:
                self._running[key] = self._tasks.spawn(run())
        known = [(link.peer.id, registrations.get(link.peer.id), link.peer.state, link.parties) for link in links]
        if known != self._links:
            self._links = known
            for refresher in self._refreshers.values():
                refresher.refresh_all()
