"""A simulated charger that works against any central system."""

import asyncio
import base64
import contextlib
from collections.abc import AsyncIterator, Coroutine
from typing import Any
from urllib.parse import unquote, urlsplit

from websockets.asyncio.client import connect
from websockets.typing import Subprotocol

from chargepoint_sim.car import Car
from chargepoint_sim.hardware import Hardware
from chargepoint_sim.link import Link
from chargepoint_sim.v2 import Link21, Link201
from chargepoint_sim.v16 import Link16

LINKS: dict[str, type[Link]] = {"1.6": Link16, "2.0.1": Link201, "2.1": Link21}


class NotWelcome(Exception):
    pass


class Charger:
    def __init__(
        self,
        url: str,
        password: str | None,
        version: str = "1.6",
        *,
        hardware: Hardware | None = None,
        meter_seconds: float = 10,
    ) -> None:
        """The last part of the URL is the charger's id."""
        self.id = unquote(urlsplit(url).path.rstrip("/").rpartition("/")[2])
        self.hardware = hardware or Hardware()
        self._url, self._password, self._version, self._meter_seconds = url, password, version, meter_seconds
        self._turn = asyncio.Lock()  # so that no reading is sent between the steps of a start or a stop

    @contextlib.asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        """Boot and keep reporting. A lost connection, or any other fault, ends the block with an exception group."""
        basic = base64.b64encode(f"{self.id}:{self._password}".encode()).decode()
        async with (
            connect(
                self._url,
                subprotocols=[Subprotocol(f"ocpp{self._version}")],
                additional_headers={"Authorization": f"Basic {basic}"} if self._password else None,
                proxy=None,
            ) as connection,
            asyncio.TaskGroup() as self._group,
        ):
            if connection.subprotocol is None:
                raise NotWelcome(f"the central system does not speak OCPP {self._version}")
            self._link = LINKS[self._version](self.id, connection, self)
            self._tasks: set[asyncio.Task[object]] = set()
            self._spawn(self._link.receive())
            heartbeat_seconds = await self._boot()
            self._spawn(self._beat(heartbeat_seconds))
            self._spawn(self._keep_metering())
            yield
            for task in self._tasks:
                task.cancel()

    async def plug_in(self, car: Car, token: str | None) -> str | None:
        """The central system's word on the token. With none, the car waits for a remote start."""
        self.hardware.car = car
        await self._link.report_status()
        if token is None:
            return None
        status = await self._link.authorize(token)
        return await self._begin(token, None) if status == "Accepted" else status

    async def unplug(self) -> None:
        await self._end("EVDisconnected")
        self.hardware.car = None
        await self._link.report_status()

    async def report(self) -> None:
        async with self._turn:
            if self.hardware.transaction:
                await self._link.report_meter(self.hardware.transaction)

    def start_remotely(self, token: str, remote_start_id: int | None) -> bool:
        if self.hardware.car is None or self.hardware.transaction:
            return False
        self._spawn(self._begin(token, remote_start_id))
        return True

    def stop_remotely(self, transaction_id: int | str) -> bool:
        if self.hardware.transaction is None or self.hardware.transaction.id != transaction_id:
            return False
        self._spawn(self._end("Remote"))
        return True

    def _spawn(self, work: Coroutine[Any, Any, object]) -> None:
        task = self._group.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _boot(self) -> int:
        status, interval = await self._link.boot()
        while status == "Pending":
            await asyncio.sleep(interval or 10)
            status, interval = await self._link.boot()
        if status != "Accepted":
            raise NotWelcome("the central system rejected the boot")
        await self._link.report_status()
        return interval or 300

    async def _begin(self, token: str, remote_start_id: int | None) -> str:
        async with self._turn:
            status = await self._link.begin(self.hardware.begin_transaction(token), remote_start_id)
        if status != "Accepted":
            await self._end("DeAuthorized")
        await self._link.report_status()
        return status

    async def _end(self, reason: str) -> None:
        async with self._turn:
            if transaction := self.hardware.transaction:
                self.hardware.end_transaction()
                await self._link.end(transaction, reason)

    async def _beat(self, seconds: int) -> None:
        while True:
            await asyncio.sleep(seconds)
            await self._link.heartbeat()

    async def _keep_metering(self) -> None:
        state = None
        while True:
            await asyncio.sleep(self._meter_seconds)
            await self.report()
            if state != (state := self.hardware.charging_state):
                await self._link.report_status()
