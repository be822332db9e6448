"""Pulling one module's objects from one peer."""

import asyncio
import contextlib
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import asyncpg

from csms.common.errors import BadValue, CodedError
from csms.common.messages import Message
from csms.common.tasks import PeriodicTask
from csms.common.text import printable
from csms.roaming.ocpi.objects.types import Party
from csms.roaming.ocpi.sync.backoff import Backoff
from csms.roaming.ocpi.sync.copies import BATCH, Copies, check, new_mark
from csms.roaming.ocpi.sync.modules import Incoming, Pulled, is_suspended, key_of, senders_of
from csms.roaming.ocpi.transport.client import OcpiClient
from csms.roaming.ocpi.transport.envelope import fault_in
from csms.roaming.ocpi.transport.links import Link, current_link
from csms.roaming.ocpi.transport.paging import pages
from csms.services import Services

Pullable = Incoming[Any] | Pulled

_OVERLAP = timedelta(minutes=15)  # for a peer's clock that is behind ours, and for what it stores late
_FULL_EVERY = timedelta(days=1)
# These lists only grow, so nothing vanishes from them, and their daily pull goes back no further than `_RECENT`.
_RECORDS, _RECENT = ("sessions", "cdrs"), timedelta(days=35)


def is_pulled(link: Link, module: Pullable) -> bool:
    """Say whether a link has a module to pull. From a suspended peer we still need what our drivers have charged."""
    is_offered = link.endpoint(module.name, "SENDER") and senders_of(link, module.name)
    return bool(is_offered) and link.registered and (module.name in _RECORDS or not is_suspended(link))


@dataclass
class Tally:
    """What a pull has done."""

    read: int = 0
    changed: int | None = 0  # None: the module stores its objects itself
    removed: int = 0
    skipped: int = 0
    first_fault: Message | str | None = None
    failure: Message | None = None

    @property
    def why_skipped(self) -> Message | None:
        """How many objects it skipped, and what was wrong with the first."""
        return Message("ocpi-objects-skipped", count=self.skipped, reason=self.first_fault) if self.skipped else None


class Pull:
    """One pull, page by page. Its time is stored only once every page is."""

    def __init__(self, services: Services, client: OcpiClient, module: Pullable, link: Link) -> None:
        self._services, self._client, self._module, self._link = services, client, module, link.sending(module.name)
        self._scope, self._tally = (module.name, link.peer.id), Tally(changed=None if isinstance(module, Pulled) else 0)

    async def run(self, *, everything: bool = False) -> Tally:
        """Pull what has changed, or everything: after registration, once a day, or if that is asked for."""
        pool, began, name = self._services.pool, self._services.clock.now(), self._module.name
        parties = [*map(str, senders_of(self._link, name))]
        (state,) = await pool.fetch(
            """insert into ocpi_pulls as p (module, peer_id, progress) values ($1, $2, 0)
               on conflict (peer_id, module) do update set progress = 0
               returning p.*, (select registered_at from ocpi_links where peer_id = $2) as registration""",
            *self._scope,
        )
        is_known = state["pulled_at"] and state["registered_at"] == state["registration"]
        is_first = everything or not is_known or not {*parties} <= {*state["parties"]}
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
            update = "update ocpi_pulls set progress = null, error = $3 where module = $1 and peer_id = $2"
            await pool.execute(update, *self._scope, error.message)
        else:
            # What a full pull has skipped is still missing after a pull of the changes.
            skipped = self._tally.why_skipped or (None if is_full else state["skipped"])
            await pool.execute(
                """update ocpi_pulls set progress = null, error = null, skipped = $3, pulled_at = $4,
                          pulled_fully_at = $5, registered_at = $6, parties = $7 where module = $1 and peer_id = $2""",
                *(*self._scope, skipped, began, began if is_full else state["pulled_fully_at"]),
                *(state["registration"], parties),
            )
        return self._tally

    async def _read_all(self) -> None:
        mark = await new_mark(self._services.pool)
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
            asked_at = self._services.clock.now()
            async for page in pages(self._client, link, link.endpoint(module.name, "SENDER") or "", since, to=party):
                if isinstance(module, Pulled):
                    for fault in await module.store(self._services, link, page):
                        self._skip(fault)
                else:
                    for start in range(0, len(page), BATCH):
                        await self._store(module, page[start : start + BATCH], asked_at)
                tally.read += len(page)
                query = "update ocpi_pulls set progress = $3 where module = $1 and peer_id = $2"
                await self._services.pool.execute(query, *self._scope, tally.read)
                asked_at = self._services.clock.now()

    async def _store(self, module: Incoming[Any], batch: list[Any], asked_at: datetime) -> None:
        copies, valid = Copies(self._services, module, self._link), []
        for count, data in enumerate(batch):
            if count % 25 == 0:
                await asyncio.sleep(0)  # chargers must not wait for a whole page
            try:
                checked = check(module, data)
                if not self._link.speaks_for(checked.object.party):
                    raise BadValue("ocpi-not-their-party", party=str(checked.object.party))
                valid.append(checked)
            except ValueError as error:
                name = data.get("id") if isinstance(data, dict) else None  # a token's is a secret, and is its `uid`
                fault = fault_in(error)
                self._skip(Message("error-in", place=printable(str(name))[:36], reason=fault) if name else fault)
                with contextlib.suppress(KeyError, TypeError):  # it may have no ids either
                    party = Party(str(data["country_code"]).upper(), str(data["party_id"]).upper())
                    if "".join((*party, *(key := key_of(module.name, data)))).isprintable():
                        if module.name == "tokens" and data.get("valid") is not True:
                            await copies.remove(party, key)  # its last readable version must not stay valid
                        else:
                            await copies.keep(party, key)
        if valid:
            self._tally.changed = (self._tally.changed or 0) + await copies.store(valid, asked_at)

    def _skip(self, fault: Message | str) -> None:
        self._tally.skipped += 1
        self._tally.first_fault = self._tally.first_fault or fault


class Puller:
    """Pulls at its start, which follows a registration or our own outage, and then at intervals."""

    def __init__(self, services: Services, client: OcpiClient, module: Pullable, peer_id: int) -> None:
        self._services, self._client, self._module, self._peer_id = services, client, module, peer_id
        self._every_seconds = module.every_seconds * (1 - peer_id * 7 % 10 / 100)  # a little apart, as OCPI asks
        self._backoff = Backoff(2, self._every_seconds)
        self.task = PeriodicTask(f"ocpi pull of {module.name}", self._run, services.clock, every_seconds=86400)

    async def run(self) -> None:
        """Run until cancelled."""
        with contextlib.ExitStack() as stack:
            if isinstance(self._module, Incoming) and self._module.wanted:
                stack.callback(self._services.bus.subscribe(self._module.wanted, self._wake))
            await self.task.run()

    def _wake(self, peer_id: int) -> None:
        if peer_id == self._peer_id:
            self.task.wake()

    async def _run(self) -> float:
        link = await current_link(self._services.pool, self._peer_id)
        if link and is_pulled(link, self._module):
            try:
                if (await Pull(self._services, self._client, self._module, link).run()).failure:
                    self._backoff.fail(self._services.clock.monotonic())
                    return self._backoff.seconds
            except asyncpg.ForeignKeyViolationError:
                if await current_link(self._services.pool, self._peer_id):  # or else the peer has just been removed
                    raise
        self._backoff.reset()
        return self._every_seconds
