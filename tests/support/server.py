import asyncio
import contextlib
import json
import signal
import time

import psutil

from csms.common.data_dir import Addresses
from csms.db.embedded.cluster import running_url
from csms.db.embedded.orphans import running_pid, stop_orphan
from csms.db.pool import connect
from tests.support.processes import BIN, environment
from tests.support.provider import Provider


class Server(Provider):
    """A real `csms serve`, with its private cluster."""

    def __init__(self, *arguments, log, **settings):
        super().__init__(*arguments, **settings)
        self.log, self.cluster = log, self.data_dir / "postgres"

    async def start(self):
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in self._settings.items()]
        with self.log.open("a") as log:
            self.process = await asyncio.create_subprocess_exec(
                BIN / "csms",
                "serve",
                "--json",
                *flags,
                env=environment(CSMS_DATA_DIR=self.data_dir),
                stdout=-1,
                stderr=log,
            )
        self._stack.push_async_callback(self._end)
        line = await self.process.stdout.readline()
        assert line, self.log.read_text()[-2000:]
        await self.attach(Addresses(**{name: json.loads(line).get(name) for name in Addresses._fields}))

    async def _end(self):
        if self.process.returncode is None:
            self.process.kill()
        await self.process.wait()
        stop_orphan(self.cluster)

    async def seconds_to_stop(self):
        began = time.monotonic()
        self.process.send_signal(signal.SIGTERM)
        assert await self.process.wait() == 0
        return time.monotonic() - began

    async def readiness(self):
        async with self.http.get("/readyz") as response:
            body = await response.json(content_type=None)
            return "ready" if response.status == 200 else body["detail"]

    def postgres(self):
        """Its first process, and then the others."""
        first = psutil.Process(running_pid(self.cluster))
        return [first, *first.children()]

    @contextlib.contextmanager
    def postgres_frozen(self):
        """The first stops before the others are listed, or it could begin one that is missed."""
        first, others = psutil.Process(running_pid(self.cluster)), []
        first.suspend()
        try:
            while first.status() != psutil.STATUS_STOPPED:
                time.sleep(0.01)
            for other in (others := first.children()):
                with contextlib.suppress(psutil.NoSuchProcess):
                    other.suspend()
            yield
        finally:
            for process in (*others, first):
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.resume()

    async def fetch(self, query):
        async with connect(running_url(self.cluster), purpose="test") as db:
            return await db.fetch(query)
