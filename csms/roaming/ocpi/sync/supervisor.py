"""Running a refresher for each module, and a pusher and a puller for each link and module that needs one."""

import asyncio
import contextlib
import functools
from collections.abc import Callable, Coroutine, Hashable, Mapping, Sequence, Set
from typing import Any

from csms.accounts.peers import peer_with_id
from csms.common.tasks import PeriodicTask, Tasks
from csms.fleet.topics import FLEET_CHANGED
from csms.roaming.ocpi.sync.copies import Copies, new_mark
from csms.roaming.ocpi.sync.modules import Incoming, Outgoing, receivers_of
from csms.roaming.ocpi.sync.puller import Pullable, Puller, is_pulled
from csms.roaming.ocpi.sync.pusher import Pusher
from csms.roaming.ocpi.sync.receiver import ObjectReceiver
from csms.roaming.ocpi.sync.refresher import Refresher
from csms.roaming.ocpi.sync.sender import WANTED, ObjectSender
from csms.roaming.ocpi.transport.client import OcpiClient
from csms.roaming.ocpi.transport.links import LINKS_CHANGED, Link, current_link, link_of
from csms.roaming.ocpi.transport.server import Interface
from csms.services import Services

_Worker = Callable[[], Coroutine[Any, Any, None]]
_FORGOTTEN = ("locations", "tokens")  # Tariffs and Sessions explain bills, so they stay


class Sync(PeriodicTask):
    """The modules' interfaces, and their work on the leader. With no link, that is one query an hour."""

    def __init__(self, services: Services, client: OcpiClient, modules: Sequence[Outgoing | Pullable]) -> None:
        super().__init__("ocpi", self._assign, services.clock, every_seconds=3600)
        self._services, self._client = services, client
        self.outgoing = [module for module in modules if isinstance(module, Outgoing)]
        self.incoming = [module for module in modules if not isinstance(module, Outgoing)]
        self._tasks, self._running = Tasks(), dict[Hashable, asyncio.Task[None]]()
        self._refreshers = {module.name: Refresher(services, module) for module in self.outgoing}
        self._links: Set[Hashable] = set()

    def interfaces(self) -> list[Interface]:
        """Return the sender and receiver interfaces."""
        return [
            *(ObjectSender(self._services, module).interface() for module in self.outgoing),
            *(ObjectReceiver(self._services, each).interface() for each in self.incoming if isinstance(each, Incoming)),
        ]

    async def run(self, after: asyncio.Event | None = None) -> None:
        """Run until this node stops leading, and end all work with that."""
        async with contextlib.AsyncExitStack() as stack:
            stack.callback(self._running.clear)
            stack.push_async_callback(self._tasks.close)
            stack.callback(self._services.bus.subscribe(LINKS_CHANGED, self.wake))
            stack.callback(self._services.bus.subscribe(WANTED, self.wake))
            stack.callback(self._services.bus.subscribe(FLEET_CHANGED, self._note_fleet))
            await super().run(after)

    def _note_fleet(self, _: None) -> None:
        if self._links:  # a peer may have been suspended or resumed
            self.wake()

    async def _assign(self) -> float | None:
        pool, links = self._services.pool, {}
        rows = await pool.fetch("select peer_id, registered_at from ocpi_links order by 1")
        for peer_id, registered_at in rows:
            if registered_at and (link := await current_link(pool, peer_id)):
                # A worker starts afresh, with no wait, when any of this changes.
                parties = link.hub or frozenset(link.parties.items())
                links[peer_id, registered_at, link.peer.state, parties, *link.endpoints.items()] = link
        wanted = self._work_for(links) | {
            ("ended", peer_id): functools.partial(self._forget, peer_id) for peer_id, since in rows if not since
        }
        if ended := [self._running.pop(key) for key in [*self._running] if key not in wanted]:
            for task in ended:
                task.cancel()
            await asyncio.wait(ended)
        self._running |= {key: self._tasks.spawn(run()) for key, run in wanted.items() if key not in self._running}
        if self._links != {*links}:
            self._links = {*links}
            for refresher in self._refreshers.values():
                refresher.refresh_all()
        return 60 if rows else None

    def _work_for(self, links: Mapping[Any, Link]) -> dict[Hashable, _Worker]:
        services, client, work = self._services, self._client, dict[Hashable, _Worker]()
        for identity, link in links.items():
            for module in self.outgoing:
                if receivers_of(link, module.name):
                    work[module] = self._refreshers[module.name].run
                    if link.endpoint(module.name, "RECEIVER"):
                        work[module, identity] = Pusher(services, client, module, link.peer.id).run
            for pulled in self.incoming:
                if is_pulled(link, pulled):
                    work[pulled, identity] = Puller(services, client, pulled, link.peer.id).run
        return work

    async def _forget(self, peer_id: int) -> None:
        """Delete the queues of a link that has ended, and its Locations and Tokens, which nothing would keep true."""
        pool, kept = self._services.pool, "select 1 from ocpi_received where peer_id = $1 and module = $2 limit 1"

        async def delete() -> None:
            await pool.execute(
                """delete from ocpi_push_queue where peer_id = (
                       select peer_id from ocpi_links where peer_id = $1 and registered_at is null)""",
                peer_id,
            )
            for module in self.incoming:
                if (
                    isinstance(module, Incoming)
                    and module.name in _FORGOTTEN
                    and await pool.fetchval(kept, peer_id, module.name)
                ):
                    mark, link = await new_mark(pool), await link_of(pool, await peer_with_id(pool, peer_id))
                    if not link.registered:
                        await Copies(self._services, module, link).remove_unseen(mark)

        await PeriodicTask("ocpi clean-up", delete, self._services.clock, every_seconds=86400).run()
