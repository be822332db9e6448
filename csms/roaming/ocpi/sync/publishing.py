"""Our objects, each as it is now, and which of them a peer sees.

A module's writers take turns, and each takes its time and positions once it is its turn. Readers wait for the writer.
So whatever a reader has not seen has a later position than all it has seen, and a time after its request.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Collection, Iterable, Sequence
from itertools import islice
from typing import NamedTuple

from csms.bus import Topic
from csms.db.pool import Connection, Db, transaction
from csms.roaming.ocpi.objects.types import OwnedObject, Party, timestamp
from csms.roaming.ocpi.sync.documents import Document, digest_of, next_stamp, stamped
from csms.roaming.ocpi.sync.modules import Key, Outgoing, key_of
from csms.services import Services

PUBLISHED = Topic[str]("ocpi.published")  # with the module's name

_BATCH = 100  # objects in one transaction
# While a table grows fast, its statistics say that a module has few rows, and the planner would read them all for each
# batch. `|| ''` leaves it only the index on the key.
_KEYS = "module || '' = $1 and key = any($3) and (key, type) in (select * from unnest($3::text[], $4::text[]))"
_SCOPE = "coalesce(peer_id, 0) = coalesce($2::bigint, 0)"

# The rows `o` of the module $1 that are for the peer $2. Its own version of an object outranks the common one.
FOR_PEER_SQL = """o.module = $1 and (o.peer_id = $2 or o.peer_id is null and (o.key, o.type) not in
                      (select key, type from ocpi_published where peer_id = $2 and module = $1))
                  and (not o.is_withdrawn
                       or o.position > (select first_position from ocpi_pushes where module = $1 and peer_id = $2))"""
# The row `p` of `ocpi_pushes` for the module $1 and the peer $2, once a refresh has run for its present registration.
IS_READY_SQL = """ocpi_pushes p join ocpi_links l using (peer_id, registered_at) where p.module = $1 and peer_id = $2"""


class _Version(NamedTuple):
    document: Document
    party: str | None
    digest: bytes  # empty, if it is withdrawn


async def publish(
    services: Services,
    module: Outgoing,
    objects: Iterable[OwnedObject],
    peer_id: int | None = None,
    to: Party | None = None,
    *,
    db: Connection | None = None,
) -> list[Key]:
    """Store objects as they are now, for all peers, or for one and perhaps one of its parties. Return their keys.

    Their own `last_updated` is ignored. A generator of any length is read bit by bit. Give `db` to publish as part
    of a short transaction.
    """
    keys, rest, party = list[Key](), iter(objects), str(to) if to else None
    while versions := await _versions_of(module, islice(rest, _BATCH), party):
        keys += versions
        known = await (db or services.pool).fetch(
            f"select key, type, digest from ocpi_published where {_SCOPE} and {_KEYS}",
            *(module.name, peer_id, *zip(*versions, strict=True)),
        )
        for row in known:
            if versions[key := Key(row["key"], row["type"])].digest == row["digest"]:
                del versions[key]
        if versions:
            async with _writing(services, module, db) as writer:
                await _store(services, writer, module, peer_id, versions)
    return keys


async def _versions_of(module: Outgoing, objects: Iterable[OwnedObject], party: str | None) -> dict[Key, _Version]:
    versions = {}
    for each in objects:
        document = each.as_json()
        versions[key_of(module.name, document)] = _Version(document, party, digest_of(document, party))
        await asyncio.sleep(0)  # chargers must not wait for a whole batch
    return versions


async def withdraw(services: Services, module: Outgoing, keys: Iterable[Key], peer_id: int | None = None) -> None:
    """Withdraw objects. Where a peer's own version is withdrawn, it gets the common one again."""
    rest = (Key(key.id.upper(), key.type) for key in keys)
    while batch := list(islice(rest, _BATCH)):
        select = (
            f"select key, type, party, document from ocpi_published where {_SCOPE} and {_KEYS} and not is_withdrawn"
        )
        ids, types = zip(*batch, strict=True)
        async with _writing(services, module, None) as db:
            last_state = module.withdrawn_as or (lambda document: document)
            own = {
                Key(row["key"], row["type"]): _Version(last_state(row["document"]), row["party"], b"")
                for row in await db.fetch(select, module.name, peer_id, ids, types)
            }
            await _store(services, db, module, peer_id, own)
            if peer_id and own:
                common = {
                    Key(row["key"], row["type"]): _Version(row["document"], None, digest_of(row["document"], None))
                    for row in await db.fetch(select, module.name, None, *zip(*own, strict=True))
                }
                await _store(services, db, module, None, common)


async def withdraw_others(
    services: Services, module: Outgoing, kept: Collection[Key], peer_id: int | None = None
) -> None:
    """Withdraw all the common objects, or all of a peer's own, except these."""
    kept, after = kept if isinstance(kept, set) else set(kept), 0
    while rows := await services.pool.fetch(
        f"""select id, key, type from ocpi_published
            where module = $1 and {_SCOPE} and not is_withdrawn and id > $3 order by id limit 2000""",
        *(module.name, peer_id, after),
    ):
        after = rows[-1]["id"]
        await withdraw(services, module, [Key(key, kind) for _, key, kind in rows if (key, kind) not in kept], peer_id)


async def published(db: Db, module: Outgoing, peer_id: int, key: Key) -> Document | None:
    """Return one of our objects as a peer has been told it."""
    document: Document | None = await db.fetchval(
        f"""select document from ocpi_published o
            where {FOR_PEER_SQL} and key = $3 and type = $4 and ($5 or not is_withdrawn)""",
        *(module.name, peer_id, key.id.upper(), key.type, module.withdrawn_as is not None),
    )
    return document


async def last_position(db: Connection, module: str) -> int:
    """Wait for a module's writer, keep others out until the transaction ends, and return its latest position."""
    await db.execute("select pg_advisory_xact_lock_shared(hashtext('fairamp ocpi ' || $1))", module)
    return int(await db.fetchval("select coalesce(max(position), 0) from ocpi_published where module = $1", module))


@contextlib.asynccontextmanager
async def _writing(services: Services, module: Outgoing, db: Connection | None) -> AsyncIterator[Connection]:
    async with contextlib.nullcontext(db) if db else transaction(services.pool) as writer, writer.transaction():
        await writer.execute("select pg_advisory_xact_lock(hashtext('fairamp ocpi ' || $1))", module.name)
        yield writer
    services.bus.publish(PUBLISHED, module.name)


async def _store(
    services: Services, db: Connection, module: Outgoing, peer_id: int | None, versions: dict[Key, _Version]
) -> None:
    """Write changed objects, with their new time and positions."""
    if not versions:
        return
    scope: Sequence[object] = (module.name, peer_id, *zip(*versions, strict=True))
    rows = await db.fetch(
        f"select key, type, document, position, is_withdrawn from ocpi_published where {_SCOPE} and {_KEYS}", *scope
    )
    before = {Key(row["key"], row["type"]): row for row in rows}
    latest = await db.fetchval("select max(last_updated) from ocpi_published where module = $1", module.name)
    at = next_stamp(services.clock.now(), latest)
    at_text, changes = timestamp(at), []
    for key, version in versions.items():
        await asyncio.sleep(0)
        old = before.get(key)
        document = stamped(version.document, old["document"] if old else None, at_text)
        change = {"key": key.id, "type": key.type, "party": version.party, "digest": version.digest.hex()}
        patch = module.patch(old["document"], document) if module.patch and old and version.digest else None
        changes.append(
            change
            | {"document": document, "is_binding": module.is_binding(document)}
            | {"patch": {"calls": [[*each] for each in patch], "after": old["position"]} if patch and old else None}
        )
    await db.execute(
        """insert into ocpi_published
               (module, peer_id, last_updated, position, key, type, party, document, digest, is_binding,
                is_withdrawn, patch)
           select $1, $2, $3, nextval('ocpi_positions'), key, type, party, document, decode(digest, 'hex'), is_binding,
                  digest = '', patch
           from jsonb_to_recordset($4)
               as (key text, type text, party text, document jsonb, digest text, is_binding boolean, patch jsonb)
           on conflict (module, key, type, coalesce(peer_id, 0)) do update
           set last_updated = excluded.last_updated, position = excluded.position, party = excluded.party,
               document = excluded.document, digest = excluded.digest, is_binding = excluded.is_binding,
               is_withdrawn = excluded.is_withdrawn, patch = excluded.patch""",
        *(module.name, peer_id, at, changes),
    )
    if peer_id is None:  # a peer's withdrawn version must not hide the common one
        await db.execute(f"delete from ocpi_published where not {_SCOPE} and is_withdrawn and {_KEYS}", *scope)
