"""A charger's connection to its central system."""

import asyncio
import contextlib
import re
from collections import deque
from collections.abc import Callable, Collection, Coroutine
from typing import Any, TypeVar

from ocpp.exceptions import OCPPError, UnknownCallErrorCodeError
from websockets.exceptions import WebSocketException

from chargepoint_sim.protocol.client import ChargerControls, OcppClient, TransactionMessage
from chargepoint_sim.protocol.websocket import ConnectionRejected, FaultyWebSocket, open_websocket
from chargepoint_sim.v2.commands import Client21, Client201
from chargepoint_sim.v16.commands import Client16

T = TypeVar("T")

CLIENTS: dict[str, type[OcppClient]] = {"1.6": Client16, "2.0.1": Client201, "2.1": Client21}
CONNECTION_ERRORS = (OSError, ValueError, WebSocketException, OCPPError, UnknownCallErrorCodeError, ConnectionRejected)


class Uplink:
    """Connects, boots and reconnects, and keeps transaction messages in `queue` until they are answered.

    `online` is set while it is connected and booted. It reconnects only while `allowed` is set.
    """

    def __init__(
        self, url: str, version: str, controls: ChargerControls, faults: Collection[str], retry_seconds: float
    ) -> None:
        self.url, self._version, self._controls, self._faults = url, version, controls, faults
        self._retry_seconds = retry_seconds
        self.queue: deque[TransactionMessage] = deque()
        self.online, self.allowed = asyncio.Event(), asyncio.Event()
        self.allowed.set()
        self.connections = self.boots = 0
        self.must_boot, self.stopped = True, False
        self._queued = asyncio.Event()
        self._socket: FaultyWebSocket | None = None

    async def run(self) -> None:
        """Stay connected until `stopped`. An error before the first accepted boot is raised; after it, reconnect."""
        # `stopped` is a flag, because a task group drops a cancellation that comes together with an error.
        while not self.stopped:
            await self.allowed.wait()
            try:
                await self._stay_connected()
            except* CONNECTION_ERRORS:
                if not self.boots:
                    raise
            await asyncio.sleep(self._retry_seconds)

    def cut(self) -> None:
        """Drop the connection without closing it properly, as a network failure would."""
        self.online.clear()
        if self._socket:
            self._socket.connection.transport.abort()

    def send(self, event: TransactionMessage) -> None:
        """Queue a transaction's message."""
        self.queue.append(event)
        self._queued.set()

    async def ask(self, send_request: Callable[[OcppClient], Coroutine[Any, Any, T]]) -> T | None:
        """Send a request on the present connection. Return None if it fails, or the charger is or goes offline."""
        if not self.online.is_set():
            return None
        task = self._spawn(send_request(self._client))
        await asyncio.wait([task])
        return None if task.cancelled() or task.exception() else task.result()

    async def until_replied(self) -> None:
        """Wait until the call that is being handled has been answered."""
        await self._client.has_replied.wait()

    async def until_done(self, event: TransactionMessage) -> None:
        """Wait until a queued message is answered or given up, or the charger is offline."""
        await self.ask(lambda _: event.done.wait())

    def _spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def _stay_connected(self) -> None:
        controls = self._controls
        self._tasks: set[asyncio.Task[Any]] = set()
        async with open_websocket(self.url, controls.id, controls.identity, self._version, self._faults) as socket:
            self._socket, self._client = socket, CLIENTS[self._version](socket, controls)
            self.connections += 1
            try:
                async with asyncio.TaskGroup() as group:
                    group.create_task(self._client.receive())
                    await self._announce(socket)
                    group.create_task(self._send_heartbeats())
                    self.online.set()
                    await self._deliver_queue()
            finally:
                self.online.clear()
                for task in self._tasks:
                    task.cancel()

    async def _announce(self, socket: FaultyWebSocket) -> None:
        """Boot if that is due, and report the status of each connector."""
        booting = self.must_boot
        if booting:
            if "deaf-until-booted" in self._faults:
                socket.drops_calls = socket.drops_until_reply = True
                await asyncio.sleep(0.3)
            await self._boot()
        socket.drops_calls = "stops-answering" in self._faults and self.connections == 1
        if booting or "silent-reconnect" not in self._faults:
            for connector in self._controls.hardware.connectors.values():
                await self._client.report_status(connector)

    async def _boot(self) -> None:
        status, interval, time = await self._client.boot()
        while status == "Pending":
            await asyncio.sleep(interval or 10)
            status, interval, time = await self._client.boot()
        if status != "Accepted":
            raise ConnectionRejected("the central system rejected the boot")
        if "picky-about-time" in self._faults and not re.fullmatch(r"[\d-]{10}T[\d:]{8}Z", time):
            raise ConnectionRejected(f"it cannot read the time {time}")
        self._controls.hardware.settings["heartbeat_seconds"] = str(interval or 300)
        self._controls.hardware.set_clock(is_set=True)
        self.must_boot, self.boots = False, self.boots + 1

    async def _send_heartbeats(self) -> None:
        while True:
            await self._client.heartbeat()
            await asyncio.sleep(float(self._controls.hardware.settings["heartbeat_seconds"]))

    async def _deliver_queue(self) -> None:
        while True:
            while self.queue:
                event = self.queue[0]
                with contextlib.suppress(OCPPError, UnknownCallErrorCodeError):  # real chargers then drop it too
                    event.token_status = await self._client.deliver(event)
                self.queue.popleft().done.set()
            self._queued.clear()
            await self._queued.wait()
