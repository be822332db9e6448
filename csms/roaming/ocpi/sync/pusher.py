"""Pushing one module's changed objects to one peer."""

import asyncio
from http import HTTPStatus
from itertools import chain
from urllib.parse import urlencode

from csms.common.tasks import PeriodicTask
from csms.db.pool import Connection, Row, transaction
from csms.roaming.ocpi.objects.types import Party
from csms.roaming.ocpi.sync.cursor import Backoff, Cursor, PushBacklog
from csms.roaming.ocpi.sync.modules import Outgoing, id_of, is_suspended, receivers_of
from csms.roaming.ocpi.sync.publishing import FOR_PEER_SQL, IS_READY_SQL, PUBLISHED, last_position
from csms.roaming.ocpi.transport.client import CallFailed, OcpiClient, below
from csms.roaming.ocpi.transport.links import Link, current_link
from csms.services import Services

_AT_EACH_END, _AT_ONCE = 8, 4  # objects in a round, and calls
_MAX_WAIT_IF_ANSWERED_SECONDS = 8
_MAX_REMEMBERED = 20_000
_SELECT = f"""select id, position, type, party, document, is_binding, is_withdrawn, patch from ocpi_published o
              where {FOR_PEER_SQL}"""


async def push_again(services: Services, peer_id: int) -> None:
    """Have all our objects pushed to a peer once more."""
    for (module,) in await services.pool.fetch(
        "update ocpi_pushes set cursor = null where peer_id = $1 returning module", peer_id
    ):
        services.bus.publish(PUBLISHED, module)


class Pusher:
    """Pushes in rounds of a few objects. Each round reads the link and the objects afresh, and stores the cursor."""

    def __init__(self, services: Services, client: OcpiClient, module: Outgoing, peer_id: int) -> None:
        self._services, self._client, self._module, self._peer_id = services, client, module, peer_id
        self._delivered: dict[int, int] = {}  # the position at which the peer has each object, for a PATCH
        self._outage, self._after_failure, self._after_refusal = Backoff(2, 120), Backoff(2, 120), Backoff(30, 3600)
        self._scope = module.name, peer_id
        self._task = PeriodicTask(f"ocpi push of {module.name}", self._run, services.clock, every_seconds=60)

    async def run(self) -> None:
        """Run until cancelled, and wake up whenever the module has published."""
        unsubscribe = self._services.bus.subscribe(PUBLISHED, self._note)
        try:
            await self._task.run()
        finally:
            unsubscribe()

    def _note(self, module: str) -> None:
        if module == self._module.name:
            self._task.wake()

    async def _run(self) -> float | None:
        pool, clock = self._services.pool, self._services.clock
        link = await current_link(pool, self._peer_id)
        if not link or not link.endpoint(self._module.name, "RECEIVER"):
            return None
        async with transaction(pool) as db:
            position = await last_position(db, self._module.name)
            if not (state := await db.fetchrow(f"select cursor from {IS_READY_SQL}", *self._scope)):
                return None
            cursor = Cursor.of(state["cursor"], [*map(str, receivers_of(link, self._module.name))])
            if not cursor.binding.seen:
                self._delivered.clear()
            fresh = await self._take(db, cursor.binding, position, "is_binding")
            if not is_suspended(link):
                fresh += await self._take(db, cursor.others, position, "not is_binding")
            retried = [await self._take_again(db, link, cursor, *each) for each in self._set_aside(cursor)]
        rows = [*{row["id"]: row for row in chain(fresh, *retried)}.values()]
        pushed, failures = await self._push_all(link, rows)
        for row in rows:
            if (at := row["position"]) not in pushed:
                cursor.set_aside(at, is_refused=at in failures and failures[at].is_about_content)
        is_down = bool(fresh) and not pushed and not any(each.is_about_content for each in failures.values())
        self._plan_retries(cursor, retried, pushed)
        stored = state["cursor"] if is_down and cursor.has_failed_often else cursor.as_json()
        if rows or stored != state["cursor"]:
            await pool.execute(  # unless `push_again` has reset the cursor meanwhile
                """update ocpi_pushes set cursor = $4, pushed_at = coalesce($5, pushed_at),
                          error = case when $6 then coalesce($7, error) end
                   where module = $1 and peer_id = $2 and cursor is not distinct from $3""",
                *(*self._scope, state["cursor"], stored, clock.now() if pushed else None),
                *(bool(cursor.failed or cursor.refused), next((each.message for each in failures.values()), None)),
            )
        if is_down:
            self._outage.fail(clock.monotonic())
            # A peer that answers may only have trouble with these objects, so others must not wait long.
            answers = any(
                each.ocpi_status or each.status == HTTPStatus.INTERNAL_SERVER_ERROR for each in failures.values()
            )
            await clock.sleep(
                min(self._outage.seconds, _MAX_WAIT_IF_ANSWERED_SECONDS) if answers else self._outage.seconds
            )
        if cursor.binding.ranges or (cursor.others.ranges and not is_suspended(link)):
            return 0
        waits = [backoff.due_at - clock.monotonic() for positions, backoff in self._set_aside(cursor) if positions]
        return max(0, min(waits)) if waits else None

    def _set_aside(self, cursor: Cursor) -> list[tuple[list[int], Backoff]]:
        return [(cursor.failed, self._after_failure), (cursor.refused, self._after_refusal)]

    async def _take_again(
        self, db: Connection, link: Link, cursor: Cursor, positions: list[int], backoff: Backoff
    ) -> list[Row]:
        """Take the objects that were set aside longest ago, if they are due and have not changed since."""
        if not positions or self._services.clock.monotonic() < backoff.due_at:
            return []
        rows = await db.fetch(f"{_SELECT} and position = any($3)", *self._scope, positions[:_AT_EACH_END])
        del positions[:_AT_EACH_END]
        if is_suspended(link):  # the others wait until it is active again
            cursor.others.add([row["position"] for row in rows if not row["is_binding"]])
            return [row for row in rows if row["is_binding"]]
        return rows

    def _plan_retries(self, cursor: Cursor, retried: list[list[Row]], pushed: set[int]) -> None:
        """Decide when what is set aside is tried again: at once while that helps, and else ever more rarely."""
        for (positions, backoff), rows in zip(self._set_aside(cursor), retried, strict=True):
            if not positions or any(row["position"] in pushed for row in rows):
                backoff.reset()
            elif rows or not backoff.seconds:
                backoff.fail(self._services.clock.monotonic())
        if pushed and self._outage.seconds:
            self._outage.reset()
            self._after_failure.reset()

    async def _take(self, db: Connection, backlog: PushBacklog, position: int, condition: str) -> list[Row]:
        """Take some of a backlog's newest objects, and some of its oldest."""
        backlog.extend_to(position)
        taken = []
        for newest in (True, False):
            if backlog.ranges:
                rows = await db.fetch(
                    f"""{_SELECT} and {condition} and position > $3 and position <= $4
                        order by position {"desc" if newest else "asc"} limit {_AT_EACH_END}""",
                    *(*self._scope, *backlog.end(newest=newest)),
                )
                backlog.take([row["position"] for row in rows], _AT_EACH_END, newest=newest)
                taken += rows
        return taken

    async def _push_all(self, link: Link, rows: list[Row]) -> tuple[set[int], dict[int, CallFailed]]:
        """Return the positions that the peer has taken, and those that failed. Without an answer, the rest is left."""
        pushed, failures, waiting = set[int](), dict[int, CallFailed](), iter(rows)

        async def work() -> None:
            for row in waiting:
                if not (failure := await self._push(link, row)):
                    pushed.add(row["position"])
                    continue
                failures[row["position"]] = failure
                if failure.status is None:
                    return

        async with asyncio.TaskGroup() as group:
            for _ in range(min(_AT_ONCE, len(rows))):
                group.create_task(work())
        return pushed, failures

    async def _push(self, link: Link, row: Row) -> CallFailed | None:
        """Push an object to each party that it is for, and return the worst failure."""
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
        return min(failures, key=lambda failure: failure.is_about_content, default=None)

    async def _send(self, link: Link, to: Party, row: Row, *, may_patch: bool) -> None:
        document, name = row["document"], self._module.name
        endpoint = link.endpoint(name, "RECEIVER") or ""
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
