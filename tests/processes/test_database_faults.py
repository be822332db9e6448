"""A real server whose own PostgreSQL is frozen, killed and left without disk, while chargers go on reporting."""

import asyncio
import contextlib
import itertools
import json
import os
import subprocess

import psutil
import pytest
import websockets

from csms.db.embedded.cluster import running_url
from csms.db.pool import connect
from tests.support.clients.wire import WireCharger, open_socket
from tests.support.processes import processes_using
from tests.support.waiting import until

pytestmark = [pytest.mark.slow, pytest.mark.real_time, pytest.mark.timeout(400)]

CHARGERS = 5


class Fleet:
    """Each sends a reading until it is answered, as chargers do."""

    def __init__(self, server):
        self.server, self.answered, self.errors, self._numbers = server, set(), [], itertools.count(1001)

    @contextlib.asynccontextmanager
    async def reporting(self):
        await self.server.yard(CHARGERS)
        chargers = [await WireCharger(self.server, f"CP{n}", "1.6").connect() for n in range(CHARGERS)]
        for n, charger in enumerate(chargers):
            await charger.start(f"T{n}")
            await charger.drop()
        tasks = [asyncio.create_task(self._report(charger)) for charger in chargers]
        try:
            await self.goes_on()
            yield self
        finally:
            for task in tasks:
                assert task.cancel(), task.exception()

    async def _report(self, charger):
        wh = next(self._numbers)
        while True:
            with contextlib.suppress(OSError, websockets.WebSocketException):
                async with open_socket(self.server, charger.name) as socket:
                    while True:
                        # The filler makes the table grow with almost every reading.
                        samples = [{"value": str(wh)}, {"value": os.urandom(700).hex(), "format": "SignedData"}]
                        value = {"timestamp": charger.clock.stamp(), "sampledValue": samples}
                        payload = {"connectorId": 1, "transactionId": charger.transaction, "meterValue": [value]}
                        await socket.send(json.dumps([2, str(wh), "MeterValues", payload]))
                        while (frame := json.loads(await socket.recv()))[0] == 2:
                            await socket.send(json.dumps([4, frame[1], "NotSupported", "", {}]))
                        if frame[0] != 3:
                            self.errors.append(frame)
                            break
                        self.answered.add(wh)
                        wh = next(self._numbers)
                        await asyncio.sleep(0.1)
            await asyncio.sleep(0.3)

    async def goes_on(self):
        await until(self.server.readiness, "ready", seconds=90)
        before = len(self.answered)
        await until(lambda: len(self.answered) > before + 4 * CHARGERS, seconds=60)

    async def has_lost_nothing(self):
        answered = {*self.answered}
        assert answered <= {wh for (wh,) in await self.server.fetch("select energy_wh from readings")}
        assert self.errors == []


async def turned_away(server, times):
    async def knock():
        with pytest.raises(websockets.InvalidStatus, match="503"):
            await open_socket(server, open_timeout=20)
        async with server.http.get("/api/v1/sites", headers={"Authorization": f"Bearer {server.key}"}) as response:
            assert response.status == 503

    for _ in range(times // 50):
        await asyncio.gather(*(knock() for _ in range(50)))


async def test_a_frozen_and_a_killed_database_and_a_stop(new_server, folder):
    server = await new_server(folder / "data")
    async with Fleet(server).reporting() as fleet:
        with server.postgres_frozen():
            assert await asyncio.wait_for(server.readiness(), 6) != "ready"
            answered = len(fleet.answered)
            await until(server.readiness, "the database does not answer", seconds=30)
            await turned_away(server, 300)
            before = psutil.Process(server.process.pid).memory_info().rss
            await turned_away(server, 1500)
            grown = psutil.Process(server.process.pid).memory_info().rss - before
            print(f"memory grew by {grown >> 10} KiB over 3,000 refusals")
            assert (len(fleet.answered), grown < 8 * 2**20) == (answered, True)
            assert (await server.http.get("/healthz")).status == 200
        await fleet.goes_on()

        for victim in (0, -1):  # all of it is started by us, and after a child's death it restarts by itself
            server.postgres()[victim].kill()
            await asyncio.sleep(1)
            await fleet.goes_on()
        await fleet.has_lost_nothing()
        assert server.log.read_text().count("the database runs again") == 1

        seconds = await server.seconds_to_stop()
        print(f"stopped in {seconds:.1f} s")
        assert (seconds < 10, processes_using(folder)) == (True, [])
        assert "without waiting" not in server.log.read_text()
    await server.restart()
    await fleet.has_lost_nothing()

    with server.postgres_frozen():
        await asyncio.wait_for(server.readiness(), 6)
        seconds = await server.seconds_to_stop()
        print(f"stopped in {seconds:.1f} s with the database frozen")
        assert seconds < 10
    await server.restart()
    await fleet.has_lost_nothing()


async def test_a_database_that_answers_but_does_not_commit(new_server, folder):
    server = await new_server(folder / "data")
    async with Fleet(server).reporting() as fleet, connect(running_url(server.cluster), purpose="test") as admin:
        for standby in ("one_that_is_gone", ""):
            await admin.execute(f"alter system set synchronous_standby_names = '{standby}'")
            await admin.execute("select pg_reload_conf()")
            await until(server.readiness, "the database does not answer" if standby else "ready", seconds=60)
        await fleet.goes_on()
        await fleet.has_lost_nothing()


@pytest.fixture
def small_disk(folder):
    mounting = ["mount", "-t", "tmpfs", "-o", "size=160m,mode=0711", "tmpfs", folder]
    if subprocess.run(mounting, capture_output=True).returncode:
        pytest.skip("it takes root to make a small disk")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


def fill(file):
    with contextlib.suppress(OSError), file.open("ab", buffering=0) as filler:
        while True:
            filler.write(bytes(2**20))


async def test_a_full_disk(small_disk, new_server):
    server, filler = await new_server(small_disk / "data"), small_disk / "filler"
    async with Fleet(server).reporting() as fleet:
        fill(filler)
        await until(server.readiness, "the database is out of disk space", seconds=60)
        await asyncio.sleep(3)
        assert await server.readiness() == "the database is out of disk space"
        filler.unlink()
        await fleet.goes_on()

        # With no room for its next log file, PostgreSQL dies, and cannot start until there is.
        fill(filler)
        with contextlib.suppress(Exception):
            for _ in range(20):
                await server.fetch("select pg_logical_emit_message(true, '', repeat('x', 10000000))")
        await until(lambda: "the database has stopped" in server.log.read_text(), seconds=60)
        assert await server.readiness() != "ready"
        filler.unlink()
        await fleet.goes_on()
        await fleet.has_lost_nothing()
