"""A simulated charger that works against any central system."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Collection, Coroutine
from typing import Any, Literal
from urllib.parse import unquote, urlsplit

from chargepoint_sim.car import Car
from chargepoint_sim.connector import Connector
from chargepoint_sim.faults import check_faults
from chargepoint_sim.hardware import Hardware
from chargepoint_sim.identity import Identity
from chargepoint_sim.protocol.client import TransactionMessage
from chargepoint_sim.protocol.follow_ups import FollowUps
from chargepoint_sim.protocol.uplink import CONNECTION_ERRORS, Uplink
from chargepoint_sim.signing import SigningMeter

_REACTION_SECONDS = 0.05  # from answering a call to acting on it
_MAX_PAUSE_SECONDS = 1


class Charger:
    """A charger that connects to `url`, whose last part is its id. Use it inside `async with charger.connected()`.

    `faults` are names from `chargepoint_sim.faults.FAULTS`. The methods that the central system's calls use are
    described in `ChargerControls`.
    """

    def __init__(
        self,
        url: str,
        identity: Identity,
        version: str = "1.6",
        *,
        hardware: Hardware | None = None,
        meter_seconds: float = 10,
        retry_seconds: float = 2,
        faults: Collection[str] = (),
        signs: bool = False,
    ) -> None:
        check_faults(faults, version)
        self.id = unquote(urlsplit(url).path.rstrip("/").rpartition("/")[2])
        self.hardware, self.identity, self._faults = hardware or Hardware(), identity, faults
        self.hardware.settings["meter_seconds"] = f"{meter_seconds:g}"
        self.hardware.set_faults(faults)
        self.signing_meters = {n: SigningMeter(f"{self.id}-{n}") for n in self.hardware.connectors if signs}
        self.uplink = Uplink(url, version, self, faults, retry_seconds)
        self.follow_ups = FollowUps(self, self.uplink)
        self._tasks: set[asyncio.Task[object]] = set()
        self._clock_aligned_task: asyncio.Task[object] | None = None

    @contextlib.asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        """Connect, boot and keep running. If the first connection fails, raise an exception group."""
        async with asyncio.TaskGroup() as self._group:
            self._spawn(self.uplink.run())
            await self.uplink.online.wait()
            self._spawn(self._report_periodically())
            if "ends-at-zero" in self._faults:
                self._spawn(self._end_paused_transactions())
            try:
                yield
            finally:
                self.uplink.stopped = True
                for task in self._tasks:
                    task.cancel()

    def connector(self, number: int = 1) -> Connector:
        """Return a connector, by default the first."""
        return self.hardware.connectors[number]

    async def plug_in(self, car: Car, token: str | None, number: int = 1) -> str | None:
        """Plug in a car, show a token, and return the token's authorization status.

        With None for a token, the car waits for a remote start. With an empty token, it starts without a card.
        """
        connector = self.connector(number)
        connector.car, car.on_dc = car, connector.is_dc
        car.sleeps |= "car-sleeps" in self._faults
        await self._report_status(connector)
        if token is None:
            return None
        token = self.hardware.cards.read(token)
        if not connector.in_service or not self._admits(connector, token):
            return "Unavailable"
        status = await self.uplink.ask(lambda client: client.authorize(token)) if token else "Accepted"
        if status is None:
            status = "Accepted" if self.hardware.knows_offline(token) else "Invalid"
        return await self._start_transaction(connector, token, None) if status == "Accepted" else status

    async def unplug(self, number: int = 1) -> None:
        """End any transaction on a connector, and take its car away."""
        await self._end_transaction(self.connector(number), "EVDisconnected")
        self.connector(number).car = None
        await self._report_status(self.connector(number))

    async def report(self, number: int | None = None) -> None:
        for connector in self.hardware.select(number):
            await self._queue_message(connector, "Updated")

    def go_offline(self) -> None:
        """Drop the connection, and stay offline until `go_online`."""
        self.uplink.allowed.clear()
        self.uplink.cut()

    async def go_online(self) -> None:
        """Allow the connection again, and wait until it is up."""
        self.uplink.allowed.set()
        await self.uplink.online.wait()

    async def reboot(self, *, when_idle: bool = False) -> None:
        while when_idle and any(connector.transaction for connector in self.hardware.select(None)):  # noqa: ASYNC110
            await asyncio.sleep(0.1)
        if "no-clock-after-reboot" in self._faults:
            self.hardware.set_clock(is_set=False)
        elif "resumes-after-reboot" not in self._faults:
            for connector in self.hardware.select(None):
                await self._end_transaction(connector, "Reboot")
        if "forgets-profiles" in self._faults:
            self.hardware.profiles.clear()
        self.uplink.must_boot = True
        self.uplink.cut()

    def after_reply(self, work: Coroutine[Any, Any, object]) -> None:
        async def after_the_reply() -> None:
            await self.uplink.until_replied()
            await asyncio.sleep(_REACTION_SECONDS)
            with contextlib.suppress(*CONNECTION_ERRORS):
                await work

        self._spawn(after_the_reply()).add_done_callback(lambda _: work.close())

    def start_remotely(self, number: int, token: str, remote_start_id: int | None) -> bool:
        connector = self.hardware.connectors.get(number)
        if connector is None or connector.status != "Preparing" or not self._admits(connector, token):
            return False
        self.after_reply(self._start_transaction(connector, token, remote_start_id))
        return True

    def stop_remotely(self, transaction_id: int | str) -> bool:
        if connector := self.hardware.running(transaction_id):
            self.after_reply(self._end_transaction(connector, "Remote"))
        return connector is not None

    def configure(self, name: str, value: str) -> bool:
        if name == "password":
            self.identity.password = value
            return True
        if name == "measurands" and "reboots-when-configured" in self._faults:
            self.after_reply(self.reboot())
        is_accepted = self.hardware.configure(name, value)
        if is_accepted and name == "aligned_seconds":
            if self._clock_aligned_task:
                self._clock_aligned_task.cancel()
            self._clock_aligned_task = self._spawn(self._report_clock_aligned(float(value)))
        return is_accepted

    def clear_cache(self) -> bool:
        if "no-cache" in self._faults:
            while len(self.uplink.queue) > 1:  # the first may be on its way
                self.uplink.queue.pop().done.set()
            return True
        return self.hardware.cards.clear_cache()

    def has_queued(self, transaction_id: str) -> bool:
        return any(event.transaction.id == transaction_id for event in self.uplink.queue)

    def _spawn(self, work: Coroutine[Any, Any, object]) -> asyncio.Task[object]:
        task = self._group.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def _report_status(self, connector: Connector) -> None:
        await self.uplink.ask(lambda client: client.report_status(connector))

    def _admits(self, connector: Connector, token: str) -> bool:
        return self.hardware.cards.is_same(connector.reserved_for or token, token)

    async def _start_transaction(self, connector: Connector, token: str, remote_start_id: int | None) -> str:
        connector.begin_transaction(token, remote_start_id)
        status = await self._queue_message(connector, "Started") or "Accepted"
        if status != "Accepted":
            await self._end_transaction(connector, "DeAuthorized")
        await self._report_status(connector)
        return status

    async def _end_transaction(self, connector: Connector, reason: str) -> None:
        await self._queue_message(connector, "Ended", reason)

    async def _queue_message(
        self, connector: Connector, kind: Literal["Started", "Updated", "Ended"], reason: str | None = None
    ) -> str | None:
        """Queue a transaction's message. While online, wait for the answer and return the token's status in it."""
        transaction, wanted = connector.transaction, self.hardware.settings["measurands"].split(",")
        if transaction is None:
            return None
        if kind == "Ended":  # first, so that the meter has stopped when it is read
            connector.end_transaction()
        register, *others = connector.samples()
        samples, offline = (
            [register, *(sample for sample in others if sample.measurand in wanted)],
            not self.uplink.online.is_set(),
        )
        event = TransactionMessage(
            kind,
            connector.number,
            transaction,
            transaction.events,
            self.hardware.timestamp(),
            samples,
            connector.status,
            offline,
            reason,
        )
        if kind != "Updated" and (meter := self.signing_meters.get(connector.number)):
            event.signed = meter.signed_value(
                register.value, event.timestamp, transaction.token, is_end=kind == "Ended"
            )
        transaction.events += 1
        if ("loses-stop" if kind == "Ended" else "loses-start") in self._faults:
            return None
        self.uplink.send(event)
        await self.uplink.until_done(event)
        return event.token_status

    async def _end_paused_transactions(self) -> None:
        while True:
            await asyncio.sleep(_MAX_PAUSE_SECONDS)
            for connector in self.hardware.select(None):
                if connector.transaction and not connector.offered_amps:
                    await self._end_transaction(connector, "Other")

    async def _report_clock_aligned(self, seconds: float) -> None:
        while seconds:
            await asyncio.sleep(-self.hardware.clock() % seconds or seconds)
            await self.report()

    async def _report_periodically(self) -> None:
        statuses = {number: connector.status for number, connector in self.hardware.connectors.items()}
        while True:
            await asyncio.sleep(float(self.hardware.settings["meter_seconds"]))
            await self.report()
            for number, connector in self.hardware.connectors.items():
                if statuses[number] != connector.status:
                    statuses[number] = connector.status
                    await self._report_status(connector)
