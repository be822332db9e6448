"""The sender interface: a peer reads our objects, page by page.

Pages are in the order in which the objects were first published. The link to the next page says where this one ended,
so a deep page is as cheap as the first, and an object that leaves the list moves no other. An object that changes
after its page was read comes once more at the end.
"""

import re
from datetime import UTC, datetime
from http import HTTPStatus
from typing import Any, NamedTuple
from urllib.parse import urlencode

import orjson

from csms.bus import Topic
from csms.db.pool import Connection
from csms.roaming.ocpi.sync.documents import Document, part_of
from csms.roaming.ocpi.sync.modules import Key, Outgoing, is_suspended, receivers_of
from csms.roaming.ocpi.sync.plans import indexed_transaction
from csms.roaming.ocpi.sync.publishing import FOR_PEER_SQL, IS_READY_SQL, last_position, published
from csms.roaming.ocpi.transport.envelope import Status
from csms.roaming.ocpi.transport.server import Interface, OcpiCall, OcpiError, Reply, Route, not_found
from csms.services import Services

WANTED = Topic[None]("ocpi.wanted")  # a peer waits for its first refresh

_WAIT_SECONDS, _POLL_SECONDS = 45, 0.1
_REMEMBER_SECONDS = 600
_PAGE_BYTES = 2**20  # as stored, where large objects are compressed
_END, _SHORT_LIST = 2**62, 5000
_EARLIEST, _LATEST = datetime(1970, 1, 1, tzinfo=UTC), datetime(9999, 1, 1, tzinfo=UTC)

_LISTED = f"""{FOR_PEER_SQL} and last_updated >= $3 and last_updated < $4
              and ($5::text is null or coalesce(party, $5) = $5) and ($6 or is_binding) and ($7 or not is_withdrawn)"""


class _Place(NamedTuple):
    """Where a page ended."""

    id: int  # `_END`, once only the changes since the first page are left
    position: int  # changes up to here have been listed, or will be in their turn


class _LastPage(NamedTuple):
    """What we remember of a party's last page, in case it counts offsets itself."""

    filters: tuple[object, ...]
    offset: int
    place: _Place
    total: int
    counted_at: int  # the module's position
    read_at: float


class ObjectSender:
    """Serves one module's objects."""

    def __init__(self, services: Services, module: Outgoing) -> None:
        self._services, self._module = services, module
        self._readers: dict[int, _LastPage] = {}  # by peer

    def interface(self) -> Interface:
        """Return its routes. Only a Location can also be read alone."""
        paths = ["/{id}", "/{id}/{evse}", "/{id}/{evse}/{connector}"] if self._module.name == "locations" else []
        routes = [Route("GET", "", self._list), *(Route("GET", path, self._one) for path in paths)]
        return Interface(self._module.name, "SENDER", routes)

    async def _one(self, call: OcpiCall) -> Document:
        object_id, *path = [call.param(name) for name in ("id", "evse", "connector") if name in call.request.match_info]
        document = None
        if await self._is_ready(call) and not is_suspended(call.link):
            document = await published(self._services.pool, self._module, call.link.peer.id, Key(object_id))
        if part := document and part_of(document, path):
            return part
        raise not_found(Status.UNKNOWN_LOCATION)

    async def _is_ready(self, call: OcpiCall) -> bool:
        """Wait until a new link's objects have been published. Return False if it has no business with them."""
        services, name = self._services, self._module.name
        if not receivers_of(call.link, name):
            return False
        for turn in range(round(_WAIT_SECONDS / _POLL_SECONDS)):
            if await services.pool.fetchval(f"select true from {IS_READY_SQL}", name, call.link.peer.id):
                return True
            if turn == 0:
                services.bus.publish(WANTED, None)
            await services.clock.sleep(_POLL_SECONDS)
        raise OcpiError(Status.SERVER_ERROR, "ocpi-not-ready", http=HTTPStatus.SERVICE_UNAVAILABLE)

    async def _list(self, call: OcpiCall) -> Reply:
        page, peer_id = call.page(), call.link.peer.id
        if not await self._is_ready(call):
            return call.paged([], 0)
        filters = (
            *(self._module.name, peer_id, page.date_from or _EARLIEST, page.date_to or _LATEST),
            *(call.sender and str(call.sender), not is_suspended(call.link), self._module.withdrawn_as is not None),
        )
        now, last = self._services.clock.monotonic(), self._readers.get(peer_id)
        if last and (last.filters != filters or now - last.read_at > _REMEMBER_SECONDS or not page.offset):
            last = None
        place = _place_in(call, page.offset) or (last.place if last and last.offset == page.offset else None)
        async with indexed_transaction(self._services.pool) as db:
            position = await last_position(db, self._module.name)
            if last and last.counted_at == position:
                total = last.total
            else:
                total = await db.fetchval(f"select count(*) from ocpi_published o where {_LISTED}", *filters)
            skip, place = (0, place) if place else (page.offset, _Place(0, position))
            documents, place, has_more = await _read(db, filters, place, skip, page.limit, total)
        offset = page.offset + len(documents)
        self._readers[peer_id] = _LastPage(filters, offset, place, total, position, now)
        headers = {"X-Total-Count": str(total), "X-Limit": str(page.limit)}
        if documents and has_more:
            query = page.changed(offset=offset).as_json() | {"after": f"{offset}.{place.id}.{place.position}"}
            headers["Link"] = f'<{call.url}?{urlencode(query)}>; rel="next"'
        return Reply(documents, headers=headers)


def _place_in(call: OcpiCall, offset: int) -> _Place | None:
    """Return the place that our link names, unless the peer has put another offset into it."""
    match = re.fullmatch(rf"{offset}\.([0-9]{{1,19}})\.([0-9]{{1,18}})", call.request.query.get("after", ""))
    return _Place(min(int(match[1]), _END), int(match[2])) if match else None


async def _read(
    db: Connection, filters: tuple[object, ...], place: _Place, skip: int, limit: int, total: int
) -> tuple[list[Any], _Place, bool]:
    """Return a page, where it ends, and whether there is more."""
    select = f"select id, position, pg_column_size(document) as size from ocpi_published o where {_LISTED}"
    # A short list is found by its dates and then sorted. A long one is read in order, up to the page's end.
    place_of = "id + 0" if total <= _SHORT_LIST else "id"
    unread = f"{select} and {place_of} > $8 order by {place_of} limit $9 offset $10"
    rows = await db.fetch(unread, *filters, place.id, limit + 1, skip)
    entries = [(row, _Place(row["id"], place.position)) for row in rows]
    if len(rows) <= limit:
        changed = f"{select} and id + 0 <= $8 and position > $9 order by position limit $10"
        entries += [
            (row, _Place(_END, row["position"])) for row in await db.fetch(changed, *filters, *place, limit + 1)
        ]
    ids, size = list[int](), 0
    for row, after in entries[:limit]:
        if size > _PAGE_BYTES:
            break
        ids.append(row["id"])
        size, place = size + row["size"], after
    rows = await db.fetch(
        "select (select document::text from ocpi_published where id = page.id) from unnest($1::bigint[]) page (id)",
        ids,
    )
    return [orjson.Fragment(text) for (text,) in rows], place, len(entries) > len(ids)
