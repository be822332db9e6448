"""Three real nodes under six cars: one is killed, one is frozen, and NATS is stopped."""

import asyncio
import json
import signal
import time

import pytest

from chargepoint_sim.car import Car
from chargepoint_sim.charger import Charger
from chargepoint_sim.identity import Identity
from csms.common.data_dir import Addresses
from csms.db.pool import connect
from tests.support.clients.wire import VERSIONS
from tests.support.processes import BIN, environment
from tests.support.provider import PASSWORD, Provider, Refused
from tests.support.waiting import until

pytestmark = [pytest.mark.slow, pytest.mark.real_time, pytest.mark.timeout(400)]

LIMIT_AMPS = 60


class Node(Provider):
    async def start(self):
        flags = {"data-dir": self.data_dir, "database-url": self.database_url, "nats-url": self._settings["nats_url"]}
        command = [BIN / "csms", "serve", "--ocpp-port=0", "--http-port=0", "--json"]
        self.log = self.data_dir.with_suffix(".log")
        with self.log.open("w") as log:
            self.process = await asyncio.create_subprocess_exec(
                *command, *(f"--{k}={v}" for k, v in flags.items()), env=environment(), stdout=-1, stderr=log
            )
        self._stack.push_async_callback(self._end)
        await self.comes_up()

    async def comes_up(self):
        line = await self.process.stdout.readline()
        assert line, self.log.read_text()
        await self.attach(Addresses(**{name: json.loads(line).get(name) for name in Addresses._fields}))

    async def _end(self):
        if self.process.returncode is None:
            self.process.kill()
        await self.process.wait()


class Rig:
    def __init__(self, db, nodes):
        self.db, self.nodes, self.chargers, self.most_amps = db, nodes, [], 0

    def drawn(self):
        return [charger.connector().drawn_amps for charger in self.chargers]

    async def keep_measuring(self):
        while True:
            self.most_amps = max(self.most_amps, sum(self.drawn()))
            await asyncio.sleep(0.02)

    async def settles_at(self, *amps):
        await until(self.drawn, [*amps], seconds=60)

    async def controller(self):
        query = "select id from nodes n order by md5(n.id || ' 1') desc limit 1"
        return self.nodes[await self.db.fetchval(query) - 1]

    async def seconds_until_taken_over(self, fault):
        lease, began = await self.db.fetchval("select lease from sites"), time.monotonic()
        fault()
        await until(lambda: self.db.fetchval("select lease > $1 from sites", lease), seconds=60)
        return time.monotonic() - began

    def move_chargers(self, source, target):
        """As a load balancer would, once they have noticed."""
        for charger in self.chargers:
            if charger.uplink.url.startswith(source.ocpp_url):
                charger.uplink.url = target.ocpp_url + charger.id
                charger.uplink.cut()


@pytest.fixture
async def rig(new_database, nats, tmp_path, stack):
    url = await new_database()
    rig = Rig(await stack.enter_async_context(connect(url)), [])
    for name in "abc":
        rig.nodes.append(node := Node(name, url, tmp_path / name, None, nats_url=nats.url))
        stack.push_async_callback(node.stop)
        await node.start()
    await rig.nodes[0].yard(6, per_kwh="0.30", limit_amps=LIMIT_AMPS, policy="equal")
    for number in range(6):
        address, pace = f"{rig.nodes[number % 3].ocpp_url}CP{number}", {"meter_seconds": 0.5, "retry_seconds": 0.2}
        rig.chargers.append(charger := Charger(address, Identity(PASSWORD), VERSIONS[number // 2], **pace))
        await stack.enter_async_context(charger.connected())
        await until(lambda charger=charger: charger.hardware.profiles.held)
    stack.callback(asyncio.create_task(rig.keep_measuring()).cancel)
    return rig


async def test_the_fuse_holds_and_nothing_is_lost(rig, nats):
    async def plug_in(*numbers):
        for number in numbers:
            assert await rig.chargers[number].plug_in(Car(follow_seconds=5), f"T{number}") == "Accepted"

    await plug_in(0, 1)
    await rig.settles_at(30, 30, 0, 0, 0, 0)

    killed = await rig.controller()
    await plug_in(2)
    after_kill = await rig.seconds_until_taken_over(killed.process.kill)
    frozen = await rig.controller()
    (survivor,) = set(rig.nodes) - {killed, frozen}
    rig.move_chargers(killed, frozen)
    await rig.settles_at(20, 20, 20, 0, 0, 0)

    # It is frozen while it lowers three cars and means to raise a fourth, and wakes when all that is out of date.
    await plug_in(3)
    await asyncio.sleep(0.3)
    after_freeze = await rig.seconds_until_taken_over(lambda: frozen.process.send_signal(signal.SIGSTOP))
    rig.move_chargers(frozen, survivor)
    await until(lambda: all(charger.uplink.online.is_set() for charger in rig.chargers))
    await survivor.run("priority grant", token="T4", level="1")
    await plug_in(4)
    await rig.settles_at(7, 7, 7, 7, 32, 0)
    frozen.process.send_signal(signal.SIGCONT)
    await frozen.comes_up()
    assert "starts afresh" in frozen.log.read_text()
    for charger in rig.chargers[::2]:
        charger.uplink.url = frozen.ocpp_url + charger.id
        charger.uplink.cut()
    await until(lambda: rig.db.fetchval("select count(distinct node_id) from chargers where online"), 2)
    await until(lambda: all(charger.uplink.online.is_set() for charger in rig.chargers))

    nats.stop()
    await survivor.run("priority revoke", token="T4")
    await plug_in(5)
    with pytest.raises(Refused, match="is on another node"):
        await survivor.tell("clear-cache", "CP0")
    await asyncio.sleep(8)
    nats.start()
    await rig.settles_at(*[10] * 6)

    messages = [charger.connector().transaction for charger in rig.chargers]
    for charger in rig.chargers:
        await charger.unplug()
    await until(lambda: rig.db.fetchval("select count(*) from bills"), 6)
    stored = await rig.db.fetch(
        """select energy_wh, (select count(power_w) from readings where session_id = s.id)
           from sessions s order by charger_id"""
    )
    sent = [(c.connector().metered_wh, each.events - 2) for c, each in zip(rig.chargers, messages, strict=True)]
    assert [*map(tuple, stored)] == sent
    assert rig.most_amps == LIMIT_AMPS
    assert "traceback" not in survivor.log.read_text()
    print(f"taken over {after_kill:.1f} s after a kill, and {after_freeze:.1f} s after a freeze")
