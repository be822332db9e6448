"""The HubClientInfo module: which parties are behind a hub, and whether they are connected."""

import asyncio
import contextlib
from collections.abc import Sequence
from http import HTTPStatus

from csms.common.errors import Conflict
from csms.common.tasks import PeriodicTask
from csms.db.pool import Connection, transaction
from csms.roaming.ocpi.objects.credentials import MAX_PARTIES, ClientInfo
from csms.roaming.ocpi.objects.types import Party
from csms.roaming.ocpi.transport.client import CallFailed, OcpiClient
from csms.roaming.ocpi.transport.envelope import Status
from csms.roaming.ocpi.transport.links import LINKS_CHANGED, Link, registered_links
from csms.roaming.ocpi.transport.paging import pages
from csms.roaming.ocpi.transport.server import Interface, OcpiCall, OcpiError, Reply, Route, not_found
from csms.services import Services

_PULL_SECONDS, _RETRY_SECONDS = 6 * 3600, 300


class HubClients(PeriodicTask):
    """Takes what hubs push about their clients. As a task, it reads each hub's whole list."""

    def __init__(self, services: Services, client: OcpiClient) -> None:
        super().__init__("hubs' clients", self._pull_all, services.clock, every_seconds=_PULL_SECONDS)
        self._services, self._client = services, client

    def interface(self) -> Interface:
        """Return the receiver interface."""
        path = "/{country_code}/{party_id}"
        return Interface("hubclientinfo", "RECEIVER", [Route("GET", path, self._get), Route("PUT", path, self._put)])

    async def run(self, after: asyncio.Event | None = None) -> None:
        """Run for ever, and also whenever a link has changed."""
        with contextlib.ExitStack() as stack:
            stack.callback(self._services.bus.subscribe(LINKS_CHANGED, self.wake))
            await super().run(after)

    async def _get(self, call: OcpiCall) -> ClientInfo:
        query = """select * from ocpi_parties where (peer_id, country_code, party_id) = ($1, $2, $3)
                   and status is not null order by last_updated desc, role limit 1"""
        if row := await self._services.pool.fetchrow(query, call.link.peer.id, *_named_party(call)):
            return ClientInfo.model_validate(dict(row))
        raise not_found()

    async def _put(self, call: OcpiCall) -> Reply:
        party, info = _named_party(call), await call.body(ClientInfo)
        if info.party != party:
            raise OcpiError(Status.INVALID_PARAMETERS, "ocpi-client-differs")
        try:
            async with transaction(self._services.pool) as db:
                added = await _store(db, call.link, [info])
        except Conflict as error:
            raise OcpiError(Status.CLIENT_ERROR, error.message) from None
        return Reply(http=HTTPStatus.CREATED if added else HTTPStatus.OK)

    async def _pull_all(self) -> float | None:
        due = None
        for link in await registered_links(self._services.pool):
            if link.hub and (url := link.endpoint("hubclientinfo", "SENDER")):
                try:
                    await self._pull(link, url)
                except (CallFailed, Conflict):  # the link's messages show a failed call
                    due = _RETRY_SECONDS
        return due

    async def _pull(self, link: Link, url: str) -> None:
        pool, listed = self._services.pool, list[ClientInfo]()
        held = "select country_code, party_id, role from ocpi_parties where peer_id = $1 and status is not null"
        before = {tuple(row) for row in await pool.fetch(held, link.peer.id)}  # not those pushed while we read
        async for page in pages(self._client, link, url, routed=False):
            for each in page:
                with contextlib.suppress(ValueError):  # one bad entry spoils no other
                    listed.append(ClientInfo.model_validate(each))
            if len(listed) > MAX_PARTIES:
                raise Conflict("ocpi-too-many-parties", limit=MAX_PARTIES)
        gone = before - {(*each.party, each.role) for each in listed}
        async with transaction(pool) as db:
            delete = "delete from ocpi_parties where (peer_id, country_code, party_id, role) = ($1, $2, $3, $4)"
            await db.executemany(f"{delete} and status is not null", [(link.peer.id, *key) for key in gone])
            await _store(db, link, listed)


def _named_party(call: OcpiCall) -> Party:
    if not call.link.hub:
        raise OcpiError(Status.CLIENT_ERROR, "ocpi-only-for-hubs")
    return Party(call.param("country_code").upper(), call.param("party_id").upper())


async def _store(db: Connection, link: Link, clients: Sequence[ClientInfo]) -> int:
    """Store clients, unless what we have is newer or from the hub's credentials. Return how many are new."""
    lock = "select registered_at from ocpi_links where peer_id = $1 for update"
    if not await db.fetchval(lock, link.peer.id):  # it has unregistered meanwhile
        return 0
    count = "select count(*) from ocpi_parties where peer_id = $1"
    before: int = await db.fetchval(count, link.peer.id)
    await db.executemany(
        """insert into ocpi_parties as held (peer_id, country_code, party_id, role, status, last_updated)
           values ($1, $2, $3, $4, $5, $6) on conflict (peer_id, country_code, party_id, role)
           do update set status = $5, last_updated = $6 where held.status is not null and held.last_updated <= $6""",
        [(link.peer.id, *each.party, each.role, each.status, each.last_updated) for each in clients],
    )
    after: int = await db.fetchval(count, link.peer.id)
    if after > MAX_PARTIES:
        raise Conflict("ocpi-too-many-parties", limit=MAX_PARTIES)
    return after - before
