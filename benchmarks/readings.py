"""CPU for each stored reading, PostgreSQL's included, and memory for each connected charger. Loopback only."""

import asyncio
import base64
import contextlib
import itertools
import json
import resource
import time
from datetime import UTC, datetime
from typing import Any

import psutil
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed

from csms.client import Client
from csms.demo.providers import Provider, running_providers

SITES, CHARGERS_A_SITE, READINGS_EACH = 10, 200, 20
CHARGERS = SITES * CHARGERS_A_SITE


class Charger:
    """As light as can be, since it shares the machine with what is measured."""

    def __init__(self, socket: ClientConnection) -> None:
        self._socket, self._ids = socket, itertools.count()
        self._replies: asyncio.Queue[Any] = asyncio.Queue()
        self._listener = asyncio.create_task(self._listen())
        self.transaction = 0

    async def _listen(self) -> None:
        with contextlib.suppress(ConnectionClosed):
            async for text in self._socket:
                frame = json.loads(text)
                if frame[0] == 2:
                    await self._socket.send(json.dumps([3, frame[1], {"status": "Accepted"}]))
                else:
                    self._replies.put_nowait(frame[2])

    async def call(self, action: str, **payload: object) -> Any:
        await self._socket.send(json.dumps([2, str(next(self._ids)), action, payload]))
        return await self._replies.get()

    async def report(self) -> None:
        for n in range(READINGS_EACH):
            samples = [
                {"value": str(1000 + n), "measurand": "Energy.Active.Import.Register", "unit": "Wh"},
                {"value": "11040", "measurand": "Power.Active.Import", "unit": "W"},
                *({"value": "16.0", "measurand": "Current.Import", "phase": f"L{p}", "unit": "A"} for p in (1, 2, 3)),
            ]
            values = [{"timestamp": datetime.now(UTC).isoformat(), "sampledValue": samples}]
            await self.call("MeterValues", connectorId=1, transactionId=self.transaction, meterValue=values)


async def register(provider: Provider) -> list[dict[str, str]]:
    await provider.ask("POST /tokens", id="CARD")
    for site in range(SITES):
        await provider.ask("POST /sites", name=f"s{site}", limit_amps=16 * CHARGERS_A_SITE)
    rows = "\n".join(["id,site", *(f"CP{n},s{n % SITES}" for n in range(CHARGERS))])
    file = {"name": "chargers.csv", "content": base64.b64encode(rows.encode()).decode()}
    return [*(await provider.ask("POST /charger-imports", file=file))["generated_passwords"]]


async def plug_in(credentials: dict[str, str], gate: asyncio.Semaphore) -> Charger:
    async with gate:
        url = credentials["url"].replace("://", f"://{credentials['id']}:{credentials['password']}@")
        charger = Charger(await connect(url, compression=None, proxy=None, ping_interval=None))
        await charger.call("BootNotification", chargePointVendor="fairamp", chargePointModel="Benchmark")
        start = {"connectorId": 1, "idTag": "CARD", "meterStart": 1000, "timestamp": datetime.now(UTC).isoformat()}
        charger.transaction = (await charger.call("StartTransaction", **start))["transactionId"]
        return charger


def cpu_seconds(server: psutil.Process) -> float:
    return sum(sum(process.cpu_times()[:4]) for process in [server, *server.children(recursive=True)])


async def measure() -> None:
    async with asyncio.timeout(300), running_providers("BENCH") as (provider,):
        (server,) = psutil.Process().children()
        credentials, gate = await register(provider), asyncio.Semaphore(100)
        idle_bytes = server.memory_info().rss
        print(f"Connecting {CHARGERS} chargers on {SITES} managed sites, and waiting for their shares", flush=True)
        chargers = await asyncio.gather(*(plug_in(each, gate) for each in credentials))
        while any(car["limit_amps"] != 16 for site in await provider.ask("GET /status") for car in site["cars"]):  # noqa: ASYNC110
            await asyncio.sleep(3)
        kib = (server.memory_info().rss - idle_bytes) / 1024 / CHARGERS
        cpu, began, count = cpu_seconds(server), time.monotonic(), CHARGERS * READINGS_EACH
        await asyncio.gather(*(charger.report() for charger in chargers))
        micros, rate = (cpu_seconds(server) - cpu) * 1e6 / count, count / (time.monotonic() - began)
        sessions = Client.from_data_dir(provider.data_dir).rows("/sessions", {"all": True})
        if {session["energy_wh"] for session in sessions} != {READINGS_EACH - 1}:
            raise SystemExit("some readings were not stored")
        print(f"readings: {micros:.0f} µs of CPU each, {rate:.0f} a second; {kib:.0f} KiB a charger")


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_NOFILE, (2 * CHARGERS, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
    asyncio.run(measure())
