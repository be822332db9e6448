"""Carrying out the stored commands, each at most once, and posting their results."""

import asyncio
from datetime import datetime, timedelta

from csms.accounts.peers import peer_with_id
from csms.authorization import reservations
from csms.authorization.authorizer import Authorizer
from csms.authorization.reservations import RESERVATIONS_CHANGED
from csms.bus import Topic
from csms.common import logs
from csms.common.errors import Failure
from csms.common.rate_limit import back_off_seconds
from csms.common.tasks import PeriodicTask, Tasks
from csms.db.pool import Row
from csms.roaming.ocpi.cpo.commands.actions import CommandActions, UnknownReservation
from csms.roaming.ocpi.cpo.commands.results import CommandRefused, result_of
from csms.roaming.ocpi.objects.commands import COMMAND_MODELS, OcpiCommandResult, TokenCommand
from csms.roaming.ocpi.objects.types import Party
from csms.roaming.ocpi.transport.client import CallFailed, OcpiClient
from csms.roaming.ocpi.transport.links import LINKS_CHANGED, Link, link_of
from csms.services import Services

COMMAND_RECEIVED = Topic[None]("ocpi.command-received")
TIMEOUT = timedelta(seconds=90)  # a start may take two calls to the charger

_BEGIN_WITHIN = timedelta(seconds=20)  # later, the driver may have left, and the charger would start another's car
_LATE_START = timedelta(seconds=30)  # a start in the last moment of a reservation still uses it
_KEPT = timedelta(days=1)
_MAX_ATTEMPTS, _MAX_BACK_OFF_SECONDS = 20, 60  # about 15 minutes
_POSTS_AT_A_TIME = 8  # for each link
_POLL_SECONDS, _NO_LINK_SECONDS = 15, 3600  # should a message on the bus be lost

_DUE = f"""
    select * from (select *, row_number() over (partition by peer_id, result is null order by due_at, id) as place
                   from ocpi_commands where due_at <= $1) due
    where result is null or place <= {_POSTS_AT_A_TIME} order by id"""
# The home hears of it at the address of the command that last replaced the reservation.
_CANCELLED_BY_US = """
    update ocpi_commands c set result = $2, due_at = $1, attempts = 0 from reservations r
    where r.id = c.reservation_id and r.state = 'cancelled' and not r.is_withdrawn and c.due_at is null
      and c.result->>'result' = 'ACCEPTED' and c.id = (select max(id) from ocpi_commands where reservation_id = r.id)"""


class CommandWorker:
    """Works on all commands that are due at the same time, since each waits for a charger or a peer."""

    def __init__(self, services: Services, client: OcpiClient, authorizer: Authorizer) -> None:
        self._services, self._pool, self._clock, self._client = services, services.pool, services.clock, client
        self._authorizer, self._changed = authorizer, asyncio.Event()
        self.task = PeriodicTask("commands from peers", self._work, services.clock, every_seconds=_NO_LINK_SECONDS)
        for topic in (COMMAND_RECEIVED, RESERVATIONS_CHANGED, LINKS_CHANGED):
            services.bus.subscribe(topic, self._wake)

    def _wake(self, _: None) -> None:
        self._changed.set()
        self.task.wake()

    async def _work(self) -> float | None:
        """Work until nothing is under way, and return the seconds until something is due."""
        if not await self._pool.fetchval("select exists (select from ocpi_links)"):
            return None
        tasks, running = Tasks(), dict[int, asyncio.Task[None]]()
        cancelled = OcpiCommandResult(result="CANCELED_RESERVATION").as_json()
        try:
            while True:
                self._changed.clear()
                now, running = self._clock.now(), {key: task for key, task in running.items() if not task.done()}
                for charger_id in await reservations.expire(self._pool, now - _LATE_START):  # peers must hear of it
                    reservations.announce(self._services.bus, charger_id)
                await self._pool.execute(_CANCELLED_BY_US, now, cancelled)
                for row in await self._pool.fetch(_DUE, now):
                    if row["id"] not in running:
                        running[row["id"]] = tasks.spawn(self._step(row))
                        running[row["id"]].add_done_callback(lambda _: self._changed.set())
                if not running:
                    await self._pool.execute("delete from ocpi_commands where received_at < $1", now - _KEPT)
                    return await self._seconds_to_next(now)
                await self._clock.wait(self._changed, await self._seconds_to_next(now))
        finally:
            await tasks.close()

    async def _seconds_to_next(self, since: datetime) -> float:
        due_at = await self._pool.fetchval("select min(due_at) from ocpi_commands where due_at > $1", since)
        return min(_POLL_SECONDS, (due_at - self._clock.now()).total_seconds()) if due_at else _POLL_SECONDS

    async def _step(self, row: Row) -> None:
        try:
            link = await link_of(self._pool, await peer_with_id(self._pool, row["peer_id"]))
            await (self._post if row["result"] else self._carry_out)(link, row)
        except Exception:
            logs.exception("a peer's command could not be handled", command=row["kind"])
            await self._postpone(row)

    async def _carry_out(self, link: Link, row: Row) -> None:
        begin = "update ocpi_commands set has_begun = true where id = $1 and not has_begun returning true"
        reservation_id, result = None, OcpiCommandResult(result="TIMEOUT")  # if a restart has cut it off
        if await self._pool.fetchval(begin, row["id"]) and self._clock.now() < row["received_at"] + _BEGIN_WITHIN:
            actions = CommandActions(self._services, self._authorizer, link, _sender(row), row["authid"])
            try:
                action = await actions.prepare(COMMAND_MODELS[row["kind"]].model_validate(row["body"]))
                reservation_id, result = await action(), OcpiCommandResult(result="ACCEPTED")
            except UnknownReservation:
                result = OcpiCommandResult(result="UNKNOWN_RESERVATION")
            except (Failure, CommandRefused) as failure:
                result = result_of(row["kind"], failure, link.peer.provider_id)
        store = "update ocpi_commands set result = $2, reservation_id = $3 where id = $1"
        await self._pool.execute(store, row["id"], result.as_json(), reservation_id)

    async def _post(self, link: Link, row: Row) -> None:
        command = COMMAND_MODELS[row["kind"]].model_validate(row["body"])
        to = command.token.party if isinstance(command, TokenCommand) else _sender(row) or _only_home(link)
        try:
            if link.registered:
                url, correlation_id = command.response_url, row["correlation_id"]
                await self._client.call(link, "POST", url, row["result"], to=to, correlation_id=correlation_id)
        except CallFailed as failure:
            logs.warning("a command's result was not delivered", peer=link.peer.provider_id, cause=failure)
            await self._postpone(row)
        else:
            await self._pool.execute("update ocpi_commands set due_at = null where id = $1", row["id"])

    async def _postpone(self, row: Row) -> None:
        attempts = row["attempts"] + 1
        wait = timedelta(seconds=back_off_seconds(attempts, max_seconds=_MAX_BACK_OFF_SECONDS))
        due_at = self._clock.now() + wait if attempts < _MAX_ATTEMPTS else None
        update = "update ocpi_commands set attempts = $2, due_at = $3 where id = $1"
        await self._pool.execute(update, row["id"], attempts, due_at)


def _sender(row: Row) -> Party | None:
    return Party(*row["sender"].split("*")) if row["sender"] else None


def _only_home(link: Link) -> Party | None:
    homes = link.with_role("EMSP")
    return link.hub or (homes[0] if len(homes) == 1 else None)
