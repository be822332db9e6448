"""A provider as its own `csms serve` process."""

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

from csms.client import Client
from csms.common.data_dir import Addresses
from csms.common.errors import Failure

_STOP_SECONDS = 30


@dataclass(frozen=True)
class Provider:
    name: str
    data_dir: Path
    addresses: Addresses

    async def ask(self, route: str, **fields: object) -> Any:
        method, path = route.split()
        return await asyncio.to_thread(Client.from_data_dir(self.data_dir).request, method, path, fields)


@contextlib.asynccontextmanager
async def running_providers(*names: str) -> AsyncIterator[list[Provider]]:
    """On free ports, in a temporary directory."""
    async with contextlib.AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fairamp-demo-")))
        folder.chmod(0o711)  # noqa: ASYNC240 (under root, the databases run as another account)
        processes = [await stack.enter_async_context(_process(folder, name)) for name in names]
        yield [await _ready(folder, name, process) for name, process in zip(names, processes, strict=True)]


@contextlib.asynccontextmanager
async def _process(folder: Path, name: str) -> AsyncIterator[asyncio.subprocess.Process]:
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
            start_new_session=True,  # Ctrl-C is for the demo, which then stops things in order
        )
    try:
        yield process
    finally:
        if process.returncode is None:
            # Not `terminate`, which races with asyncio to reap a process that has just ended.
            with contextlib.suppress(ProcessLookupError):
                os.kill(process.pid, signal.SIGTERM)
        await asyncio.wait_for(process.wait(), _STOP_SECONDS)


async def _ready(folder: Path, name: str, process: asyncio.subprocess.Process) -> Provider:
    announcement = await process.stdout.readline() if process.stdout else b""
    if not announcement:
        last_words = (folder / f"{name}.log").read_text().splitlines()[-1:]
        raise Failure("".join(last_words).removeprefix("csms: ") or f"the provider {name} did not start")
    return Provider(name, folder / name, Addresses(**json.loads(announcement)))
