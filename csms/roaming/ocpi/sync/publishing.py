"""Our objects, each as it is now, and which of them a peer sees.

A module's writers take turns, and each takes its time and positions once it is its turn. Readers wait for the writer.
So whatever a reader has not seen has a later position than all it has seen, and a time after its request.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Collection, Iterable
from itertools import chain, islice
from typing import NamedTuple

from csms.bus import Topic
from csms.db.pool import Connection, Db, Row
from csms.roaming.ocpi.objects.types import OwnedObject, Party, timestamp
from csms.roaming.ocpi.sync.documents import Document, digest_of, next_stamp, stamped
from csms.roaming.ocpi.sync.modules import Key, Outgoing, key_of
from csms.roaming.ocpi.sync.plans import indexed_transaction
from csms.services import Services

PUBLISHED = Topic[str]("ocpi.published")  # with the module's name

BATCH = 250  # objects in one transaction
_AT_A_STRETCH = 25  # objects, before chargers get their turn
_NAMED = "key = any($3) and module || '' = $1 and type || '*' || key = any($4)"
_SCOPE = "coalesce(peer_id, 0) = coalesce($2::bigint, 0)"

# The rows `o` of the module $1 that are for the peer $2. Its own version of an object outranks the common one.
FOR_PEER_SQL = """o.module = $1 and (o.peer_id + 0 = $2::bigint or o.peer_id + 0 is null and (
                      not exists (select from ocpi_published where peer_id = $2 and module || '' = $1)
                      or not exists (select from ocpi_published own where own.key = o.key and own.type = o.type
                                     and own.module || '' = $1 and coalesce(own.peer_id, 0) = $2 offset 0)))
                  and (not o.is_withdrawn
                       or o.position > (select first_position from ocpi_pushes where module = $1 and peer_id = $2))"""
# The row `p` of `ocpi_pushes` for the module $1 and the peer $2, once a refresh has run for its present registration.
IS_READY_SQL = """ocpi_pushes p join ocpi_links l using (peer_id, registered_at) where p.module = $1 and peer_id = $2"""
_STORE = """
    insert into ocpi_published
        (module, peer_id, last_updated, position, key, type, party, document, digest, is_binding, is_withdrawn, patch)
    select $1, $2, $3, nextval('ocpi_positions'), key, type, party, document, decode(digest, 'hex'), is_binding,
           digest = '', patch
    from jsonb_to_recordset($4)
        as (key text, type text, party text, document jsonb, digest text, is_binding boolean, patch jsonb)
    on conflict (module, key, type, coalesce(peer_id, 0)) do update
    set last_updated = excluded.last_updated, position = excluded.position, party = excluded.party,
        document = excluded.document, digest = excluded.digest, is_binding = excluded.is_binding,
        is_withdrawn = excluded.is_withdrawn, patch = excluded.patch"""


class _Version(NamedTuple):
    document: Document
    party: str | None
    digest: bytes  # empty, if it is withdrawn


def _names(keys: Collection[Key]) -> tuple[list[str], list[str]]:
    return [key.id for key in keys], [f"{key.type}*{key.id}" for key in keys]


class Writer:
    """Changes a module's objects in one short transaction, which `writing` gives."""

    def __init__(self, services: Services, module: Outgoing, db: Connection) -> None:
        self._services, self._module, self.db, self.has_written = services, module, db, False

    async def publish(
        self, objects: Iterable[OwnedObject], peer_id: int | None = None, to: Party | None = None
    ) -> list[Key]:
        """Do what `publish` does, for one batch."""
        versions, party = dict[Key, _Version](), str(to) if to else None
        for count, each in enumerate(objects, 1):
            document = each.as_json()
            versions[key_of(self._module.name, document)] = _Version(document, party, digest_of(document, party))
            if count % _AT_A_STRETCH == 0:
                await asyncio.sleep(0)
        known = await self._read("digest", peer_id, versions)
        changed = {key: new for key, new in versions.items() if key not in known or known[key]["digest"] != new.digest}
        await self._store(peer_id, changed, await self._read("document, position", peer_id, changed.keys() & known))
        return [*versions]

    async def withdraw(self, keys: Iterable[Key], peer_id: int | None = None) -> None:
        """Withdraw objects. Where a peer's own version is withdrawn, it gets the common one again."""
        columns, last_state = "party, document, position, digest", self._module.withdrawn_as or dict
        rows = await self._read(columns, peer_id, [Key(key.id.upper(), key.type) for key in keys])
        own = {key: _Version(last_state(r["document"]), r["party"], b"") for key, r in rows.items() if r["digest"]}
        await self._store(peer_id, own, rows)
        if peer_id:
            rows = await self._read(columns, None, own)
            common = {key: _Version(row["document"], None, row["digest"]) for key, row in rows.items() if row["digest"]}
            await self._store(None, common, rows)

    async def _read(self, columns: str, peer_id: int | None, keys: Collection[Key]) -> dict[Key, Row]:
        query = f"select key, type, {columns} from ocpi_published where {_SCOPE} and {_NAMED}"
        rows = await self.db.fetch(query, self._module.name, peer_id, *_names(keys)) if keys else ()
        return {Key(row["key"], row["type"]): row for row in rows}

    async def _store(self, peer_id: int | None, versions: dict[Key, _Version], before: dict[Key, Row]) -> None:
        """Write changed objects, with their new time and positions."""
        if not versions:
            return
        module, db, self.has_written = self._module, self.db, True
        at = next_stamp(self._services.clock.now(), await db.fetchval(_latest("last_updated"), module.name))
        at_text, changes = timestamp(at), list[object]()
        for count, (key, version) in enumerate(versions.items(), 1):
            old = before.get(key)
            document = stamped(version.document, old["document"] if old else None, at_text)
            change = {"key": key.id, "type": key.type, "party": version.party, "digest": version.digest.hex()}
            patch = module.patch(old["document"], document) if module.patch and old and version.digest else None
            calls = {"calls": [[*each] for each in patch], "after": old["position"]} if patch and old else None
            changes.append(change | {"document": document, "is_binding": module.is_binding(document), "patch": calls})
            if count % _AT_A_STRETCH == 0:
                await asyncio.sleep(0)
        await db.execute(_STORE, module.name, peer_id, at, changes)
        if peer_id is None:  # a peer's withdrawn version must not hide the common one
            hiding = f"delete from ocpi_published where not {_SCOPE} and is_withdrawn and {_NAMED}"
            await db.execute(hiding, module.name, None, *_names(versions))


@contextlib.asynccontextmanager
async def writing(services: Services, module: Outgoing) -> AsyncIterator[Writer]:
    """Wait for a module's turn, and give its writer."""
    async with indexed_transaction(services.pool) as db:
        await db.execute("select pg_advisory_xact_lock(hashtext('fairamp ocpi ' || $1))", module.name)
        yield (writer := Writer(services, module, db))
    if writer.has_written:
        services.bus.publish(PUBLISHED, module.name)


async def publish(
    services: Services,
    module: Outgoing,
    objects: Iterable[OwnedObject],
    peer_id: int | None = None,
    to: Party | None = None,
) -> list[Key]:
    """Store objects as they are now, for all peers, or for one and perhaps one of its parties. Return their keys.

    Their own `last_updated` is ignored. A generator of any length is read bit by bit.
    """
    keys, rest = list[Key](), iter(objects)
    for first in rest:
        async with writing(services, module) as writer:
            keys += await writer.publish(chain([first], islice(rest, BATCH - 1)), peer_id, to)
    return keys


async def withdraw_others(
    services: Services, module: Outgoing, kept: Collection[Key], peer_id: int | None = None
) -> None:
    """Withdraw all the common objects, or all of a peer's own, except these."""
    scope = "peer_id = $2 and module || '' = $1" if peer_id else f"{_SCOPE} and module = $1"
    query = f"select key, type from ocpi_published where {scope} and not is_withdrawn order by id + 0"
    rows, kept = await services.pool.fetch(query, module.name, peer_id), set(kept)
    gone = (Key(key, kind) for key, kind in rows if (key, kind) not in kept)
    while batch := list(islice(gone, BATCH)):
        async with writing(services, module) as writer:
            await writer.withdraw(batch, peer_id)


async def published(db: Db, module: Outgoing, peer_id: int, key: Key) -> Document | None:
    """Return one of our objects as a peer has been told it."""
    document: Document | None = await db.fetchval(
        f"""select document from (select * from ocpi_published where key = $3 and type = $4 offset 0) o
            where {FOR_PEER_SQL} and ($5 or not is_withdrawn)""",
        *(module.name, peer_id, key.id.upper(), key.type, module.withdrawn_as is not None),
    )
    return document


async def last_position(db: Connection, module: str) -> int:
    """Wait for a module's writer, keep others out until the transaction ends, and return its latest position."""
    await db.execute("select pg_advisory_xact_lock_shared(hashtext('fairamp ocpi ' || $1))", module)
    return int(await db.fetchval(_latest("position"), module) or 0)


def _latest(column: str) -> str:
    return f"select {column} from ocpi_published where module = $1 order by {column} desc limit 1"
