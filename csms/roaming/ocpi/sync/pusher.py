"""Pushing one module's changed objects to one peer."""

import asyncio
from collections.abc import Iterable
from http import HTTPStatus
from urllib.parse import urlencode

from csms.common.tasks import PeriodicTask
from csms.db.pool import Row
from csms.roaming.ocpi.objects.types import Party
from csms.roaming.ocpi.sync.backoff import Backoff
from csms.roaming.ocpi.sync.modules import Outgoing, id_of, is_suspended, receivers_of
from csms.roaming.ocpi.sync.plans import indexed_transaction
from csms.roaming.ocpi.sync.publishing import PUBLISHED
from csms.roaming.ocpi.sync.push_queue import Lane, Outcome, PushQueue
from csms.roaming.ocpi.transport.client import CallFailed, OcpiClient, below
from csms.roaming.ocpi.transport.links import Link, current_link
from csms.services import Services

_AT_ONCE = 4  # calls
_MAX_WAIT_IF_ANSWERED_SECONDS = 8
_MAX_REMEMBERED = 20_000


async def push_again(services: Services, peer_id: int) -> None:
    """Have all our objects pushed to a peer once more."""
    for (module,) in await services.pool.fetch(
        "update ocpi_pushes set queued_up_to = 0 where peer_id = $1 returning module", peer_id
    ):
        services.bus.publish(PUBLISHED, module)


def _served(link: Link, lanes: list[Lane]) -> list[Lane]:
    return [lane for lane in lanes if lane.is_binding or not is_suspended(link)]


class Pusher:
    """Pushes in rounds of a few objects. Each round reads the link and the objects afresh."""

    def __init__(self, services: Services, client: OcpiClient, module: Outgoing, peer_id: int) -> None:
        self._services, self._client, self._module, self._peer_id = services, client, module, peer_id
        self._delivered: dict[int, int] = {}  # the position at which the peer has each object, for a PATCH
        self._queue, self._outage = PushQueue(module.name, peer_id), Backoff(2, 120)
        self._retries = {
            Lane(is_binding=True, outcome="failed"): Backoff(2, 120),
            Lane(is_binding=True, outcome="refused"): Backoff(30, 300),
            Lane(is_binding=False, outcome="failed"): Backoff(2, 120),
            Lane(is_binding=False, outcome="refused"): Backoff(30, 3600),
        }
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
        async with indexed_transaction(pool) as db:
            if (after := await self._queue.fill(db, [*map(str, receivers_of(link, self._module.name))])) is None:
                return None
            lanes = await self._queue.lanes(db)
            due = [lane for lane in _served(link, lanes) if not self._seconds_until_due(lane)]
            taken = {lane: await self._queue.next_in(db, lane) for lane in due}
        if not after:
            self._delivered.clear()
        if taken:
            rows = [row for each in taken.values() for row in each]
            pushed, failures = await self._push_all(link, rows)
            lanes = await self._record(rows, pushed, failures)
            self._plan_retries(lanes, taken, pushed)
            has_news = any(rows for lane, rows in taken.items() if lane.outcome == "untried")
            if has_news and not pushed and not any(each.is_about_content for each in failures.values()):
                await clock.sleep(self._seconds_after_outage(failures.values()))
        return min(map(self._seconds_until_due, _served(link, lanes)), default=None)

    def _seconds_until_due(self, lane: Lane) -> float:
        return max(0, self._retries[lane].due_at - self._services.clock.monotonic()) if lane in self._retries else 0

    def _seconds_after_outage(self, failures: Iterable[CallFailed]) -> float:
        """Return how long to leave the link alone. A peer that answers may only have trouble with these objects."""
        self._outage.fail(self._services.clock.monotonic())
        answers = any(each.ocpi_status or each.status == HTTPStatus.INTERNAL_SERVER_ERROR for each in failures)
        return min(self._outage.seconds, _MAX_WAIT_IF_ANSWERED_SECONDS) if answers else self._outage.seconds

    async def _record(self, rows: list[Row], pushed: set[int], failures: dict[int, CallFailed]) -> list[Lane]:
        """Store how a round went, and return the lanes that are left."""
        outcomes: dict[int, Outcome] = {row["id"]: "failed" for row in rows if row["id"] not in pushed}
        outcomes |= {row_id: "refused" for row_id, failure in failures.items() if failure.is_about_content}
        async with indexed_transaction(self._services.pool) as db:
            await db.execute(
                """update ocpi_pushes set pushed_at = coalesce($3, pushed_at), error = coalesce($4, error)
                   where module = $1 and peer_id = $2""",
                *(self._module.name, self._peer_id, self._services.clock.now() if pushed else None),
                next((each.message for each in failures.values()), None),
            )
            await self._queue.remove(db, [*pushed])
            await self._queue.put_back(db, outcomes)
            if not self._retries.keys() & (lanes := await self._queue.lanes(db)):
                clear = "update ocpi_pushes set error = null where module = $1 and peer_id = $2 and error is not null"
                await db.execute(clear, self._module.name, self._peer_id)
        return lanes

    def _plan_retries(self, lanes: list[Lane], taken: dict[Lane, list[Row]], pushed: set[int]) -> None:
        """Decide when a lane is tried again: at once while that helps, and else ever more rarely."""
        is_back = pushed and self._outage.seconds
        for lane, backoff in self._retries.items():
            has_helped = lane in taken and (not taken[lane] or any(row["id"] in pushed for row in taken[lane]))
            if lane not in lanes or has_helped or (is_back and lane.outcome == "failed"):
                backoff.reset()
            elif lane in taken or not backoff.seconds:
                backoff.fail(self._services.clock.monotonic())
        if is_back:
            self._outage.reset()

    async def _push_all(self, link: Link, rows: list[Row]) -> tuple[set[int], dict[int, CallFailed]]:
        """Return the rows that the peer has taken, and those that failed. Without an answer, the rest is left."""
        pushed, failures, waiting = set[int](), dict[int, CallFailed](), iter(rows)

        async def work() -> None:
            for row in waiting:
                if not (failure := await self._push(link, row)):
                    pushed.add(row["id"])
                    continue
                failures[row["id"]] = failure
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
