"""Pulling one module's objects from one peer."""

import asyncio
import contextlib
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from csms.accounts.peers import peer_with_id
from csms.common.errors import BadValue, CodedError
from csms.common.messages import Message
from csms.common.tasks import PeriodicTask
from csms.roaming.ocpi.objects.types import Party
from csms.roaming.ocpi.sync.copies import BATCH, Copies, check
from csms.roaming.ocpi.sync.modules import Incoming, Pulled, is_suspended, key_of, senders_of
from csms.roaming.ocpi.transport.client import OcpiClient
from csms.roaming.ocpi.transport.envelope import fault_in
from csms.roaming.ocpi.transport.links import Link, link_of
from csms.services import Services

Pullable = Incoming[Any] | Pulled

_OVERLAP = timedelta(minutes=15)  # for a peer's clock that is behind ours, and for what it stores late
_FULL_EVERY = timedelta(days=1)
# These lists only grow, so nothing vanishes from them, and their daily pull goes back no further than `_RECENT`.
_RECORDS, _RECENT = ("sessions", "cdrs"), timedelta(days=35)
_FIRST_WAIT_SECONDS = 2


def is_pulled(link: Link, module: Pullable) -> bool:
    """Say whether a link has a module to pull. From a suspended peer we still need what our drivers have charged."""
    is_offered = link.endpoint(module.name, "SENDER") and senders_of(link, module.name)
    return bool(is_offered) and link.registered and (module.name in _RECORDS or not is_suspended(link))


@dataclass
class Tally:
    """What a pull has done."""

    read: int = 0
    changed: int = 0
    removed: int = 0
    skipped: int = 0
    first_fault: Message | str | None = None
    failure: Message | None = None

    @property
    def error(self) -> Message | None:
        """Why it failed, or else why it skipped objects."""
        if self.failure or not self.skipped:
            return self.failure
        return Message("ocpi-objects-skipped", count=self.skipped, reason=self.first_fault)


class Pull:
    """One pull, page by page. Its time is stored only once every page is."""

    def __init__(self, services: Services, client: OcpiClient, module: Pullable, link: Link) -> None:
        self._services, self._client, self._module, self._link = services, client, module, link
        self._scope, self._tally = (module.name, link.peer.id), Tally()

    async def run(self, *, everything: bool = False) -> Tally:
        """Pull what has changed, or everything: after registration, once a day, or if that is asked for."""
        pool, began, name = self._services.pool, self._services.clock.now(), self._module.name
        (state,) = await pool.fetch(
            """insert into ocpi_pulls as p (module, peer_id, progress) values ($1, $2, 0)
               on conflict (peer_id, module) do update set progress = 0
               returning p.*, (select registered_at from ocpi_links where peer_id = $2) as registration""",
            *self._scope,
        )
        is_first = everything or not state["pulled_at"] or state["registered_at"] != state["registration"]
        is_full = is_first or not began - _FULL_EVERY < state["pulled_fully_at"] <= began
        since = None if is_first else min(state["pulled_at"], began) - _OVERLAP
        try:
            if not is_full:
                await self._read(since)
            elif name in _RECORDS:  # OCPI demands a date for Sessions
                await self._read(min(since or began, began - _RECENT) if since or name == "sessions" else None)
            else:
                await self._read_all()
        except CodedError as error:
            self._tally.failure = error.message
        else:
            await pool.execute(
                """update ocpi_pulls
                   set pulled_at = $3, registered_at = $4, pulled_fully_at = coalesce($5, pulled_fully_at)
                   where module = $1 and peer_id = $2""",
                *(*self._scope, began, state["registration"], began if is_full else None),
            )
        # What a full pull has skipped is still missing after a later pull of the changes.
        skipped = (
            self._tally.skipped if is_full and not self._tally.failure else state["skipped"] or self._tally.skipped
        )
        await pool.execute(
            """update ocpi_pulls set progress = null, skipped = $3,
                      error = case when $3 > 0 then coalesce($4, error) else $4 end
               where module = $1 and peer_id = $2""",
            *(*self._scope, skipped, self._tally.error),
        )
        return self._tally

    async def _read_all(self) -> None:
        mark = await self._services.pool.fetchval("select nextval('ocpi_positions')")
        await self._read(None)
        if isinstance(self._module, Incoming):
            copies = Copies(self._services, self._module, self._link)
            if await copies.unseen(mark):
                # An object can slip between two pages of a list that changes. It is gone only if it is missed twice.
                self._tally = Tally(changed=self._tally.changed)
                await self._read(None)
                self._tally.removed = await copies.remove_unseen(mark)

    async def _read(self, since: datetime | None) -> None:
        link, module, tally = self._link, self._module, self._tally
        for party in senders_of(link, module.name):
            async for page in self._client.pages(link, link.endpoint(module.name, "SENDER") or "", since, to=party):
                if isinstance(module, Pulled):
                    for fault in await module.store(self._services, link, page):
                        self._skip(fault)
                else:
                    for start in range(0, len(page), BATCH):
                        await self._store(module, page[start : start + BATCH])
                tally.read += len(page)
                query = "update ocpi_pulls set progress = $3 where module = $1 and peer_id = $2"
                await self._services.pool.execute(query, *self._scope, tally.read)

    async def _store(self, module: Incoming[Any], batch: list[Any]) -> None:
        copies, valid = Copies(self._services, module, self._link), []
        for data in batch:
            await asyncio.sleep(0)  # chargers must not wait for a whole page
            try:
                checked = check(module, data)
                if not self._link.speaks_for(checked.object.party):
                    raise BadValue("ocpi-not-their-party", party=str(checked.object.party))
                valid.append(checked)
            except ValueError as error:
                self._skip(fault_in(error))
                with contextlib.suppress(KeyError, TypeError):  # it may have no ids either
                    party = Party(str(data["country_code"]).upper(), str(data["party_id"]).upper())
                    if "".join((*party, *(key := key_of(module.name, data)))).isprintable():
                        await copies.keep(party, key)
        if valid:
            self._tally.changed += await copies.store(valid)

    def _skip(self, fault: Message | str) -> None:
        self._tally.skipped += 1
        self._tally.first_fault = self._tally.first_fault or fault


class Puller:
    """Pulls at its start, which follows a registration or our own outage, and then at intervals."""

    def __init__(self, services: Services, client: OcpiClient, module: Pullable, peer_id: int) -> None:
        self._services, self._client, self._module, self._peer_id = services, client, module, peer_id
        self._wait = 0.0
        # A little apart for each peer, as OCPI asks.
        self._every_seconds = module.every_seconds * (1 - peer_id * 7 % 10 / 100)
        self.task = PeriodicTask(f"ocpi pull of {module.name}", self._run, services.clock, every_seconds=86400)

    async def _run(self) -> float:
        pool = self._services.pool
        link = await link_of(pool, await peer_with_id(pool, self._peer_id))
        if (
            is_pulled(link, self._module)
            and (await Pull(self._services, self._client, self._module, link).run()).failure
        ):
            self._wait = min(2 * self._wait or _FIRST_WAIT_SECONDS, self._every_seconds)
        else:
            self._wait = 0
        return self._wait or self._every_seconds
