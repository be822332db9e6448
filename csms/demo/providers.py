"""Runs providers for the demo and the benchmarks, each as a `csms serve` process."""

import asyncio
import contextlib
import json
import os
import signal
import sys
import tempfile
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from csms.client import ApiClient
from csms.common.data_dir import Addresses
from csms.common.errors import Failure
from csms.common.messages import Message

_STOP_SECONDS = 30


@dataclass(frozen=True)
class Provider:
    """A running server, with its provider id as `name`."""

    name: str
    data_dir: Path
    addresses: Addresses

    async def ask(self, route: str, **fields: object) -> Any:
        """Call a route of the admin API, such as `GET /status`, and return the result."""
        method, path = route.split()
        return await asyncio.to_thread(ApiClient.from_data_dir(self.data_dir).request, method, path, fields)


@contextlib.asynccontextmanager
async def running_providers(*names: str) -> AsyncIterator[list[Provider]]:
    """Run a server for each name, on free ports and in a temporary directory that is deleted afterwards."""
    async with contextlib.AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fairamp-demo-")))
        folder.chmod(0o711)  # noqa: ASYNC240 (under root, the databases run as another account)
        processes = [await stack.enter_async_context(_server_process(folder, name)) for name in names]
        yield [await _wait_until_ready(folder, name, process) for name, process in zip(names, processes, strict=True)]


@contextlib.asynccontextmanager
async def _server_process(folder: Path, name: str) -> AsyncIterator[asyncio.subprocess.Process]:
    # The user's own settings must not point the demo at their real database.
    environment = {k: v for k, v in os.environ.items() if not k.startswith("CSMS_") or k == "CSMS_POSTGRES_BIN"}
    flags = "--provider-id", name, "--data-dir", str(folder / name), "--ocpp-port", "0", "--http-port", "0", "--json"
    with (folder / f"{name}.log").open("wb") as log:
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-m", "csms", "serve", *flags),
            stdout=asyncio.subprocess.PIPE,
            stderr=log,
            env=environment,
            cwd=folder,
            start_new_session=True,  # Ctrl-C reaches only the demo, which then stops the servers in order
        )
    try:
        yield process
    finally:
        if process.returncode is None:
            # Not `terminate`, which races with asyncio to reap a process that has just ended.
            with contextlib.suppress(ProcessLookupError):
                os.kill(process.pid, signal.SIGTERM)
        await asyncio.wait_for(process.wait(), _STOP_SECONDS)


async def _wait_until_ready(folder: Path, name: str, process: asyncio.subprocess.Process) -> Provider:
    """Wait until a server prints its addresses. If it ends first, fail with the last line of its log."""
    announcement = await process.stdout.readline() if process.stdout else b""
    if not announcement:
        last_line = "".join((folder / f"{name}.log").read_text().splitlines()[-1:]).removeprefix("csms: ")
        raise Failure(Message.of(last_line) if last_line else Message("demo-provider-not-started", name=name))
    return Provider(name, folder / name, Addresses(**json.loads(announcement)))
