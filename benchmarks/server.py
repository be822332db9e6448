"""A real `csms serve` with its private cluster, on loopback, and what it costs."""

import asyncio
import base64
import contextlib
import json
import os
import sys
import tempfile
from collections.abc import AsyncIterator, Iterable
from pathlib import Path
from typing import Any

import asyncpg
import psutil

from csms.client import ApiClient


def cpu_seconds(parent: psutil.Process) -> float:
    total = 0.0
    for process in [parent, *parent.children(recursive=True)]:
        with contextlib.suppress(psutil.NoSuchProcess):
            total += sum(process.cpu_times()[:4])
    return total


class Server:
    def __init__(self, folder: Path) -> None:
        self._folder, self.port = folder, 0

    async def start(self) -> None:
        flags = "--data-dir", str(self._folder / "data"), "--ocpp-port", str(self.port), "--http-port", "0", "--json"
        environment = {name: value for name, value in os.environ.items() if not name.startswith("CSMS_")}
        with (self._folder / "log").open("ab") as log:
            self._process = await asyncio.create_subprocess_exec(
                sys.executable, "-m", "csms", "serve", *flags, stdout=-1, stderr=log, env=environment
            )
        assert self._process.stdout
        addresses = json.loads(await self._process.stdout.readline())
        self.api_url, self.port = addresses["api_url"], int(addresses["ocpp_url"].split(":")[2].split("/")[0])

    async def stop(self) -> None:
        self._process.terminate()
        await self._process.wait()

    async def ask(self, route: str, **fields: object) -> Any:
        method, path = route.split()
        return await asyncio.to_thread(ApiClient.from_data_dir(self._folder / "data").request, method, path, fields)

    async def upload(self, route: str, rows: Iterable[str]) -> None:
        await self.ask(route, file={"name": "rows.csv", "content": base64.b64encode("\n".join(rows).encode()).decode()})

    async def query(self, statement: str) -> Any:
        db = await asyncpg.connect(user="fairamp", database="postgres", host=str(self._folder / "data" / "postgres"))
        try:
            return await db.fetchval(statement)
        finally:
            await db.close()

    def cpu_seconds(self) -> float:
        """With PostgreSQL's."""
        return cpu_seconds(psutil.Process(self._process.pid))

    def resident_mib(self) -> float:
        return psutil.Process(self._process.pid).memory_info().rss / 2**20


@contextlib.asynccontextmanager
async def running_server() -> AsyncIterator[Server]:
    with tempfile.TemporaryDirectory(prefix="fairamp-bench-") as folder:
        Path(folder).chmod(0o711)  # noqa: ASYNC240 (under root, the database runs as another account)
        await (server := Server(Path(folder))).start()
        try:
            yield server
        finally:
            await server.stop()
