"""Our copies of peers' objects."""

import contextlib
from collections.abc import AsyncIterator, Callable, Sequence
from datetime import datetime
from typing import Any, Generic, NamedTuple

import orjson

from csms.common.errors import BadValue
from csms.db.pool import Connection, Db, Row
from csms.roaming.ocpi.objects.types import Party
from csms.roaming.ocpi.sync.documents import Document, latest_time
from csms.roaming.ocpi.sync.freshness import Stored
from csms.roaming.ocpi.sync.modules import Incoming, Key, Model, Received, key_of
from csms.roaming.ocpi.sync.plans import indexed_transaction
from csms.roaming.ocpi.transport.envelope import Status
from csms.roaming.ocpi.transport.links import Link
from csms.roaming.ocpi.transport.server import OcpiError
from csms.services import Services

MAX_OBJECTS = 2_000_000  # of one peer and module
MAX_OBJECT_BYTES = 2**20
BATCH = 250  # objects in one transaction

_OURS = "module || '' = $1 and peer_id + 0 = $2"
_ONE = f"{_OURS} and party = $3 and key = $4 and type = $5"


class Checked(NamedTuple, Generic[Model]):
    """A valid object, ready to be stored."""

    name: tuple[str, str, str]  # its party, and its key
    object: Model
    text: str
    last_updated: datetime  # the latest of its own and its parts'


def check(module: Incoming[Model], data: object) -> Checked[Model]:
    """Return a peer's JSON as an object, or raise `ValueError`."""
    parsed = module.model.model_validate(data)
    document = parsed.as_json()
    if len(text := orjson.dumps(document)) > MAX_OBJECT_BYTES:
        raise BadValue("ocpi-answer-too-large", limit=MAX_OBJECT_BYTES // 2**20)
    return Checked((str(parsed.party), *key_of(module.name, document)), parsed, text.decode(), latest_time(document))


async def received(
    db: Db,
    module: Incoming[Model],
    object_id: str,
    *,
    peer_id: int | None = None,
    party: Party | None = None,
    token_type: str | None = None,
) -> list[Received[Model]]:
    """Return the objects with an id, in any letter case: of any peer, party and type, unless one is given."""
    rows = await db.fetch(
        """select id, peer_id, document from ocpi_received
           where module || '' = $1 and key = $2 and peer_id = coalesce($3, peer_id) and party = coalesce($4, party)
                 and type = coalesce($5, type) order by id + 0""",
        *(module.name, object_id.upper(), peer_id, party and str(party), token_type),
    )
    return [as_received(module, row) for row in rows]


def as_received(module: Incoming[Model], row: Row) -> Received[Model]:
    """Return a row of `ocpi_received`, of which the `id`, `peer_id` and `document` are needed."""
    parsed = module.model.model_validate(row["document"])
    return Received(row["id"], row["peer_id"], parsed.party, parsed)


async def new_mark(db: Db) -> int:
    """Return a mark that tells the objects which are pushed or pulled from now on from the others."""
    return int(await db.fetchval("select nextval('ocpi_positions')"))


class Copies(Generic[Model]):
    """Writes one peer's objects of one module. Writers take turns, so concurrent PATCHes lose nothing."""

    def __init__(self, services: Services, module: Incoming[Model], link: Link) -> None:
        self._services, self._module, self._link = services, module, link
        self._scope, self._is_news = (module.name, link.peer.id), True

    async def read(self, party: Party, key: Key) -> Document | None:
        """Return an object as it is stored."""
        query = f"select document from ocpi_received where {_ONE}"
        document: Document | None = await self._services.pool.fetchval(query, *self._scope, str(party), *key)
        return document

    async def edit(
        self, party: Party, key: Key, change: Callable[[Document | None, Stored | None], Checked[Model] | None]
    ) -> None:
        """Store what a function makes of an object, if it returns anything."""
        async with self._turn() as db:
            query = (
                f"update ocpi_received set seen = default where {_ONE} returning document, last_updated, received_at"
            )
            row = await db.fetchrow(query, *self._scope, str(party), *key)
            new = change(row["document"], Stored(*row[1:])) if row else change(None, None)
            changed = new and await self._write(db, [new], added=0 if row else 1)
        if changed:
            self._announce()

    async def store(self, objects: Sequence[Checked[Model]], asked_at: datetime) -> int:
        """Store pulled objects, except where we have a newer version. Return how many are new or changed."""
        newest = {each.name: each for each in sorted(objects, key=lambda each: each.last_updated)}
        async with self._turn() as db:
            rows = await db.fetch(
                f"""update ocpi_received set seen = default
                    where {_OURS} and key = any($3) and party || '*' || key || '*' || type = any($4)
                    returning party, key, type, last_updated, received_at""",
                *(*self._scope, [key for _, key, _ in newest], ["*".join(name) for name in newest]),
            )
            known = {row[:3]: Stored(*row[3:]) for row in rows}
            fresh = [
                each
                for name, each in newest.items()
                if name not in known or known[name].yields_to_pull(each.last_updated, asked_at)
            ]
            changed = await self._write(db, fresh, added=len(newest.keys() - known.keys()))
        if changed:
            self._announce()
        return changed

    async def keep(self, party: Party, key: Key) -> None:
        """Note that an object has not vanished, although its present version cannot be read."""
        await self._services.pool.execute(
            f"update ocpi_received set seen = default where {_ONE}", *self._scope, str(party), *key
        )

    async def remove(self, party: Party, key: Key) -> bool:
        """Delete an object, and return whether we had it."""
        return await self._delete(_ONE, str(party), *key) > 0

    async def unseen(self, mark: int) -> list[int]:
        """Return the rows that have been neither pushed nor pulled since a mark."""
        query = "select array(select id from ocpi_received where module = $1 and peer_id = $2 and seen < $3)"
        return list(await self._services.pool.fetchval(query, *self._scope, mark))

    async def remove_unseen(self, mark: int) -> int:
        """Delete those, and return how many there were."""
        ids, removed = await self.unseen(mark), 0
        for start in range(0, len(ids), BATCH):
            condition = f"{_OURS} and seen < $3 and id = any($4)"
            removed += await self._delete(condition, mark, ids[start : start + BATCH])
        return removed

    @contextlib.asynccontextmanager
    async def _turn(self) -> AsyncIterator[Connection]:
        async with indexed_transaction(self._services.pool) as db:
            await db.execute(
                "select pg_advisory_xact_lock(hashtext('fairamp ocpi ' || $1 || $2::bigint))", *self._scope
            )
            self._is_news = True
            yield db

    def _announce(self) -> None:
        if self._module.topic and self._is_news:
            self._services.bus.publish(self._module.topic, self._link.peer.id)

    async def _delete(self, condition: str, *values: Any) -> int:
        async with self._turn() as db:
            rows = await db.fetch(
                f"select id, peer_id, document from ocpi_received where {condition}", *self._scope, *values
            )
            if rows and self._module.removed:
                gone = [as_received(self._module, row) for row in rows]
                self._is_news = await self._module.removed(self._services, db, self._link, gone) is not False
            await db.execute("delete from ocpi_received where id = any($1)", [row["id"] for row in rows])
        if rows:
            self._announce()
        return len(rows)

    async def _write(self, db: Connection, objects: Sequence[Checked[Model]], added: int) -> int:
        if not (newest := {each.name: each for each in objects}):
            return 0
        if added:
            await self._make_room(db, added)
        rows = await db.fetch(
            """insert into ocpi_received as r (module, peer_id, received_at, party, key, type, document, last_updated)
               select $1, $2, $3, *
               from unnest($4::text[], $5::text[], $6::text[], $7::text[]::jsonb[], $8::timestamptz[])
               on conflict (module, key, peer_id, party, type) do update
               set document = excluded.document, last_updated = excluded.last_updated, received_at = $3
               where r.document <> excluded.document returning id, party, key, type""",
            *(*self._scope, self._services.clock.now(), *zip(*newest, strict=True)),
            *([each.text for each in objects], [each.last_updated for each in objects]),
        )
        if rows and self._module.stored:
            changed = ((row["id"], newest[row["party"], row["key"], row["type"]].object) for row in rows)
            stored = [Received(row_id, self._link.peer.id, each.party, each) for row_id, each in changed]
            self._is_news = await self._module.stored(self._services, db, self._link, stored) is not False
        return len(rows)

    async def _make_room(self, db: Connection, added: int) -> None:
        """Count new objects, or refuse them. Deleted ones are only taken off when the count reaches the limit."""
        count = await db.fetchval(
            """insert into ocpi_pulls as p (module, peer_id, objects) values ($1, $2, $3)
               on conflict (peer_id, module) do update set objects = p.objects + $3 returning objects""",
            *(*self._scope, added),
        )
        if count > MAX_OBJECTS:
            count = await db.fetchval(
                """update ocpi_pulls
                   set objects = $3 + (select count(*) from ocpi_received where module = $1 and peer_id = $2)
                   where module = $1 and peer_id = $2 returning objects""",
                *(*self._scope, added),
            )
        if count > MAX_OBJECTS:
            raise OcpiError(Status.CLIENT_ERROR, "ocpi-too-many-objects", limit=MAX_OBJECTS)
