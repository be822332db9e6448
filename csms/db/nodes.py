"""The servers that share a database: which are alive, which one leads, and evicting a silent one."""

import asyncio
import contextlib
import math
from collections import deque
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
    """This server, as one of those on the database.

    The oldest node leads, and does the work that only one may do. So a node never stops leading, unless the others
    evict it, and then it starts again as a new node.
    """

    def __init__(self, node_id: int) -> None:
        self.id = node_id
        self.is_leader, self.evicted = asyncio.Event(), asyncio.Event()


async def join_alone(pool: Pool, name: str) -> Node:
    """Register this server as the only node. The caller keeps other servers out."""
    insert = "with gone as (delete from nodes) insert into nodes (name) values ($1) returning id"
    node = Node(await pool.fetchval(insert, name))
    node.is_leader.set()
    return node


@contextlib.asynccontextmanager
async def join_nodes(url: str, name: str, bus: Bus, clock: Clock) -> AsyncIterator[Node]:
    """Register this server as one of several nodes, and send heartbeats for as long as the block lasts.

    They use connections of their own, so that a busy pool does not make the node look dead.
    """
    async with open_pool(url, name, max_size=2) as pool:
        node, tasks = Node(await pool.fetchval("insert into nodes (name) values ($1) returning id", name)), Tasks()
        heartbeat = _Heartbeat(pool, bus, clock, node)
        tasks.spawn(PeriodicTask("heartbeat", heartbeat.beat, clock, every_seconds=_BEAT_SECONDS).run())
        try:
            yield node
        finally:
            await tasks.close()
            with contextlib.suppress(*OUTAGE):
                await pool.execute("delete from nodes where id = $1", node.id, timeout=1)


class _Heartbeat:
    def __init__(self, pool: Pool, bus: Bus, clock: Clock, node: Node) -> None:
        self._pool, self._bus, self._clock, self._node = pool, bus, clock, node
        self._last_beat = self._steady_since = -math.inf
        self._views: deque[list[int]] = deque([[], []], maxlen=2)  # the ids of the live nodes at the last two beats

    async def beat(self) -> None:
        """Show that this node is alive, evict silent ones, and take the lead if it is now the oldest."""
        began = self._clock.monotonic()
        update = "update nodes set seen_at = now() where id = $1 returning true"
        if not await self._pool.fetchval(update, self._node.id):
            self._node.evicted.set()
            return
        if self._clock.monotonic() > self._last_beat + _SILENT_SECONDS / 2:
            self._steady_since = self._clock.monotonic()
        self._last_beat = began
        nodes = await self._pool.fetch(f"select id, name, {SILENT_SQL} as silent from nodes order by id")
        # When the database comes back, all have been silent. They get as long as usual to show that they live.
        if began > self._steady_since + _SILENT_SECONDS:
            nodes = [each for each in nodes if not (each["silent"] and await self._evict(each["id"], each["name"]))]
        view = [each["id"] for each in nodes]
        if view[:1] == [self._node.id]:
            self._node.is_leader.set()
        # A change is published twice, since another node may have acted on its older view just after the first time.
        if any(earlier != view for earlier in self._views):
            self._bus.publish(NODES_CHANGED, None)
        self._views.append(view)

    async def _evict(self, node_id: int, name: str) -> bool:
        if not await self._pool.fetchval(f"delete from nodes where id = $1 and {SILENT_SQL} returning true", node_id):
            return False
        logs.warning("a node is silent, so others take over its work", node=node_id)
        disconnect = """select pg_terminate_backend(pid) from pg_stat_activity
                        where application_name = $1 and datname = current_database() and usename = current_user"""
        await self._pool.execute(disconnect, name)  # a frozen node may hold locks
        return True
