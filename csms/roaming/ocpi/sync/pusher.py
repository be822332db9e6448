"""Pushing one module's changed objects to one peer."""

import asyncio
import contextlib
from http import HTTPStatus
from urllib.parse import urlencode

from csms.accounts.peers import peer_with_id
from csms.common.tasks import PeriodicTask
from csms.db.pool import Connection, Db, Row, transaction
from csms.roaming.ocpi.objects.types import Party
from csms.roaming.ocpi.sync.cursor import Backlog, Cursor
from csms.roaming.ocpi.sync.modules import Outgoing, id_of, is_suspended, receivers_of
from csms.roaming.ocpi.sync.publishing import FOR_PEER_SQL, IS_READY_SQL, PUBLISHED, last_position
from csms.roaming.ocpi.transport.client import CallFailed, OcpiClient, below
from csms.roaming.ocpi.transport.links import Link, link_of
from csms.services import Services

_AT_EACH_END, _AT_ONCE = 8, 4  # objects in a round, and calls
_FIRST_WAIT_SECONDS, _MAX_WAIT_SECONDS, _MAX_REFUSED_WAIT_SECONDS = 2, 120, 3600
_MAX_REMEMBERED = 20_000
_SELECT = f"""select id, position, type, party, document, is_binding, is_withdrawn, patch from ocpi_published o
              where {FOR_PEER_SQL}"""


async def push_again(services: Services, db: Db, peer_id: int) -> None:
    """Have all our objects pushed to a peer once more."""
    for (module,) in await db.fetch(
        "update ocpi_pushes set cursor = null where peer_id = $1 returning module", peer_id
    ):
        services.bus.publish(PUBLISHED, module)


class Pusher:
    """Pushes in rounds of a few objects. Each round reads the link and the objects afresh, and stores the cursor."""

    def __init__(self, services: Services, client: OcpiClient, module: Outgoing, peer_id: int) -> None:
        self._services, self._client, self._module, self._peer_id = services, client, module, peer_id
        self._delivered: dict[int, int] = {}  # the position at which the peer has each object, for a PATCH
        self._wait, self._retry_wait, self._retry_at = 0.0, 0.0, 0.0
        self._task = PeriodicTask(f"ocpi push of {module.name}", self._run, services.clock, every_seconds=60)

    async def run(self) -> None:
        """Run until cancelled, and wake up whenever the module has published."""
        with contextlib.ExitStack() as stack:
            stack.callback(self._services.bus.subscribe(PUBLISHED, self._note))
            await self._task.run()

    def _note(self, module: str) -> None:
        if module == self._module.name:
            self._task.wake()

    async def _run(self) -> float | None:
        pool, clock, scope = self._services.pool, self._services.clock, (self._module.name, self._peer_id)
        async with transaction(pool) as db:
            position = await last_position(db, self._module.name)
            # Locked, so that the peer is not removed while its link is read.
            if not (state := await db.fetchrow(f"select cursor from {IS_READY_SQL} for key share of p", *scope)):
                return None
            link, cursor = await link_of(db, await peer_with_id(db, self._peer_id)), Cursor.of(state["cursor"])
            if state["cursor"] is None:
                self._delivered.clear()
            fresh = await self._take(db, cursor.binding, position, "is_binding")
            if not is_suspended(link):
                fresh += await self._take(db, cursor.others, position, "not is_binding")
            retries = cursor.take_failed(_AT_EACH_END) if clock.monotonic() >= self._retry_at else []
            again = await db.fetch(f"{_SELECT} and position = any($3)", *scope, retries) if retries else []
        if is_suspended(link):  # the others are pushed once it is active again
            cursor.others.add([row["position"] for row in again if not row["is_binding"]])
            again = [row for row in again if row["is_binding"]]
        failures, pushed = await self._push_all(link, [*fresh, *again])
        cursor.note_failed([row["position"] for row in (*fresh, *again) if row["position"] not in pushed])
        is_down = bool(fresh) and not pushed and not any(failure.is_about_content for failure in failures)
        self._plan_retry(cursor, failures, retried=bool(retries), has_pushed=bool(pushed))
        stored = state["cursor"] if is_down and cursor.has_failed_often else cursor.as_json()
        if failures or pushed or stored != state["cursor"]:
            await pool.execute(
                """update ocpi_pushes set cursor = $4, pushed_at = coalesce($5, pushed_at),
                          error = case when $6 then coalesce($7, error) end
                   where module = $1 and peer_id = $2 and cursor is not distinct from $3""",
                *(*scope, state["cursor"], stored, clock.now() if pushed else None, bool(cursor.failed)),
                failures[0].message if failures else None,
            )
        if is_down:
            self._wait = min(2 * self._wait or _FIRST_WAIT_SECONDS, _MAX_WAIT_SECONDS)
            await clock.sleep(self._wait)
        elif pushed:
            self._wait = 0
        if cursor.binding.ranges or (cursor.others.ranges and not is_suspended(link)):
            return 0
        return max(0, self._retry_at - clock.monotonic()) if cursor.failed else None

    def _plan_retry(self, cursor: Cursor, failures: list[CallFailed], *, retried: bool, has_pushed: bool) -> None:
        """Decide when the objects that failed are tried again: at once while that helps, and else ever more rarely."""
        now, is_refusal = self._services.clock.monotonic(), all(failure.is_about_content for failure in failures)
        if not cursor.failed or (not failures and (retried or (has_pushed and self._wait))):
            self._retry_wait = self._retry_at = 0
        elif failures and (retried or not self._retry_wait):
            longest = _MAX_REFUSED_WAIT_SECONDS if is_refusal else _MAX_WAIT_SECONDS
            self._retry_wait = min(2 * self._retry_wait or _FIRST_WAIT_SECONDS, longest)
            self._retry_at = now + self._retry_wait
        elif not is_refusal:
            self._retry_at = min(self._retry_at, now + _MAX_WAIT_SECONDS)

    async def _take(self, db: Connection, backlog: Backlog, position: int, condition: str) -> list[Row]:
        """Take some of a backlog's newest objects, and some of its oldest."""
        backlog.extend_to(position)
        taken = []
        for newest in (True, False):
            if backlog.ranges:
                rows = await db.fetch(
                    f"""{_SELECT} and {condition} and position > $3 and position <= $4
                        order by position {"desc" if newest else "asc"} limit {_AT_EACH_END}""",
                    *(self._module.name, self._peer_id, *backlog.end(newest=newest)),
                )
                backlog.take([row["position"] for row in rows], _AT_EACH_END, newest=newest)
                taken += rows
        return taken

    async def _push_all(self, link: Link, rows: list[Row]) -> tuple[list[CallFailed], set[int]]:
        """Return the failures, and the positions that the peer has taken. A link that does not answer is left alone."""
        failures, pushed = list[CallFailed](), set[int]()
        waiting = iter({row["id"]: row for row in rows}.values())

        async def work() -> None:
            for row in waiting:
                if not (failed := await self._push(link, row)):
                    pushed.add(row["position"])
                failures.extend(failed)
                if any(failure.status is None for failure in failed):
                    return

        async with asyncio.TaskGroup() as group:
            for _ in range(min(_AT_ONCE, len(rows))):
                group.create_task(work())
        return failures, pushed

    async def _push(self, link: Link, row: Row) -> list[CallFailed]:
        """Push an object to each party that it is for, and return the failures."""
        before, failures = self._delivered.pop(row["id"], None), []
        may_patch = row["patch"] is not None and row["patch"]["after"] == before
        for party in [Party(*row["party"].split("*"))] if row["party"] else receivers_of(link, self._module.name):
            try:
                if link.speaks_for(party):
                    await self._send(link, party, row, may_patch=may_patch)
            except CallFailed as failure:
                failures.append(failure)
        if self._module.patch and not failures:
            self._delivered[row["id"]] = row["position"]
            if len(self._delivered) > _MAX_REMEMBERED:
                del self._delivered[next(iter(self._delivered))]
        return failures

    async def _send(self, link: Link, to: Party, row: Row, *, may_patch: bool) -> None:
        document, name = row["document"], self._module.name
        if not (endpoint := link.endpoint(name, "RECEIVER")):
            return
        url = below(endpoint, document["country_code"], document["party_id"], id_of(name, document))
        query = f"?{urlencode({'type': row['type']})}" if row["type"] else ""
        if row["is_withdrawn"] and not self._module.withdrawn_as:
            try:
                await self._client.call(link, "DELETE", url + query, to=to)
            except CallFailed as failure:
                if failure.status != HTTPStatus.NOT_FOUND:
                    raise
            return
        if may_patch:
            try:
                for path, body in row["patch"]["calls"]:
                    await self._client.call(link, "PATCH", below(url, *path) + query, body, to=to)
            except CallFailed as failure:
                if failure.status is None:
                    raise
            else:
                return
        await self._client.call(link, "PUT", url + query, document, to=to)
