"""This server as one of several on a database: who lives, who leads, and who has been given up."""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator

from csms.bus import Bus, Topic
from csms.common import logs
from csms.common.clock import Clock
from csms.common.tasks import PeriodicTask, Tasks
from csms.db.pool import OUTAGE, Pool, open_pool

NODES_CHANGED = Topic[None]("nodes.changed")

_BEAT_SECONDS, _SILENT_SECONDS = 1, 6
SILENT_SQL = f"seen_at < now() - interval '{_SILENT_SECONDS} s'"


class Node:
    """The oldest leads. So a node never stops leading, unless it is given up, and then it starts afresh."""

    def __init__(self, node_id: int) -> None:
        self.id = node_id
        self.leads, self.given_up = asyncio.Event(), asyncio.Event()


async def join_alone(pool: Pool, name: str) -> Node:
    """The caller keeps other servers out."""
    node = Node(
        await pool.fetchval("with gone as (delete from nodes) insert into nodes (name) values ($1) returning id", name)
    )
    node.leads.set()
    return node


@contextlib.asynccontextmanager
async def joined(url: str, name: str, bus: Bus, clock: Clock) -> AsyncIterator[Node]:
    """With connections of its own, so that a busy pool does not make it look dead."""
    async with open_pool(url, name, most=2) as pool:
        node, tasks = Node(await pool.fetchval("insert into nodes (name) values ($1) returning id", name)), Tasks()
        tasks.spawn(
            PeriodicTask(
                "showing life", _Heartbeat(pool, bus, clock, node).beat, clock, every_seconds=_BEAT_SECONDS
            ).run()
        )
        try:
            yield node
        finally:
            await tasks.close()
            with contextlib.suppress(*OUTAGE):
                await pool.execute("delete from nodes where id = $1", node.id, timeout=1)


class _Heartbeat:
    def __init__(self, pool: Pool, bus: Bus, clock: Clock, node: Node) -> None:
        self._pool, self._bus, self._clock, self._node = pool, bus, clock, node
        self._beat_tick = self._steady_since = -math.inf
        self._views: tuple[list[int], list[int]] = [], []

    async def beat(self) -> None:
        began = self._clock.tick()
        if not await self._pool.fetchval(
            "update nodes set seen_at = now() where id = $1 returning true", self._node.id
        ):
            self._node.given_up.set()
            return
        if self._clock.tick() > self._beat_tick + _SILENT_SECONDS / 2:
            self._steady_since = self._clock.tick()
        self._beat_tick = began
        nodes = await self._pool.fetch(f"select id, name, {SILENT_SQL} as silent from nodes order by id")
        # When the database comes back, all have been silent. They get as long as usual to show that they live.
        if began > self._steady_since + _SILENT_SECONDS:
            nodes = [each for each in nodes if not (each["silent"] and await self._give_up(each["id"], each["name"]))]
        view = [each["id"] for each in nodes]
        if view[:1] == [self._node.id]:
            self._node.leads.set()
        # Said twice, since another node may have acted on its older view just after we first did.
        if self._views != (view, view):
            self._bus.publish(NODES_CHANGED, None)
        self._views = self._views[1], view

    async def _give_up(self, node_id: int, name: str) -> bool:
        if not await self._pool.fetchval(f"delete from nodes where id = $1 and {SILENT_SQL} returning true", node_id):
            return False
        logs.warning("a node is silent, so others take over its work", node=node_id)
        # One that is frozen may hold locks.
        await self._pool.execute(
            """select pg_terminate_backend(pid) from pg_stat_activity
               where application_name = $1 and datname = current_database() and usename = current_user""",
            name,
        )
        return True
