"""Which objects of a module a peer still lacks. Each is listed once, until the peer has taken it."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from csms.db.pool import Connection, Db, Row
from csms.roaming.ocpi.sync.publishing import FOR_PEER_SQL, IS_READY_SQL, last_position

Outcome = Literal["untried", "failed", "refused"]

_AT_EACH_END = 8
_NAMED = "peer_id + 0 = $1 and object_id = any($2)"


class Lane(NamedTuple):
    """A part of the queue. Each is served by itself, so that none blocks another."""

    is_binding: bool
    outcome: Outcome


class PushQueue:
    """One peer's queue for one module. Only its pusher uses it."""

    def __init__(self, module: str, peer_id: int) -> None:
        self._scope, self._peer_id = (module, peer_id), peer_id

    async def fill(self, db: Connection, parties: Sequence[str]) -> int | None:
        """Add what has changed, or everything if a party is new. Return after which position, or None if not ready."""
        position = await last_position(db, self._scope[0])
        query = f"select queued_up_to, p.parties from {IS_READY_SQL} for no key update of p"
        if not (state := await db.fetchrow(query, *self._scope)):
            return None
        after: int = state["queued_up_to"] if {*parties} <= {*state["parties"]} else 0
        if position > after or parties != state["parties"]:
            await db.execute(
                f"""with queued as (
                        insert into ocpi_push_queue (object_id, peer_id, module, is_binding, outcome, turn)
                        select id, $2, $1, is_binding, 'untried', position from ocpi_published o
                        where {FOR_PEER_SQL} and position > $3
                        on conflict (object_id, peer_id) do update
                        set is_binding = excluded.is_binding, outcome = 'untried', turn = excluded.turn)
                    update ocpi_pushes set queued_up_to = $4, parties = $5 where module = $1 and peer_id = $2""",
                *(*self._scope, after, position, parties),
            )
        return after

    async def lanes(self, db: Connection) -> list[Lane]:
        """Return the lanes that hold anything, the most urgent first."""
        rows = await db.fetch(
            """select lane.* from (values (true, 'untried'), (true, 'failed'), (true, 'refused'), (false, 'untried'),
                                          (false, 'failed'), (false, 'refused')) lane (is_binding, outcome),
               lateral (select from ocpi_push_queue q where module = $1 and peer_id = $2
                        and q.is_binding = lane.is_binding and q.outcome = lane.outcome order by turn limit 1) one""",
            *self._scope,
        )
        return [Lane(*row) for row in rows]

    async def next_in(self, db: Connection, lane: Lane) -> list[Row]:
        """Return a lane's oldest objects, so that none starves, after the newest, so that no fresh change waits."""
        ids = list[int]()
        for order in ("desc", "asc") if lane.outcome == "untried" else ("asc",):
            ids += await db.fetchval(
                f"""select array(select object_id from ocpi_push_queue
                                 where module = $1 and peer_id = $2 and is_binding = $3 and outcome = $4
                                 order by turn {order} limit {_AT_EACH_END})""",
                *(*self._scope, *lane),
            )
        rows = await db.fetch(
            f"""select o.* from unnest($3::bigint[]) queued (id), lateral (
                    select * from ocpi_published where id = queued.id offset 0) o where {FOR_PEER_SQL}""",
            *(*self._scope, [*dict.fromkeys(ids)]),
        )
        await self.remove(db, [*{*ids} - {row["id"] for row in rows}])  # deleted, or no longer for this peer
        return rows

    async def remove(self, db: Db, ids: Sequence[int]) -> None:
        """Take objects off."""
        if ids:
            await db.execute(f"delete from ocpi_push_queue where {_NAMED}", self._peer_id, ids)

    async def put_back(self, db: Db, outcomes: Mapping[int, Outcome]) -> None:
        """Move objects to the end of the lane for their outcome."""
        if outcomes:
            await db.execute(
                f"""update ocpi_push_queue set turn = nextval('ocpi_positions'),
                           outcome = ($3::text[])[array_position($2, object_id)] where {_NAMED}""",
                *(self._peer_id, [*outcomes], [*outcomes.values()]),
            )
