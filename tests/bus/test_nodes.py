"""Two nodes in this process, on a real NATS."""

import pytest
from nats.aio.client import Client

from csms.bus import Topic
from csms.bus.nats import nats_bus
from csms.common.errors import Failure
from csms.fleet.commands import CommandOutcome, SetLimit
from csms.fleet.dispatch import COMMANDS, send
from csms.power.model.schedule import constant
from csms.power.runtime.snapshot_request import CarQuestion, request_outlook
from tests.support.clients.wire import WireCharger
from tests.support.provider import Provider, Refused
from tests.support.waiting import until

pytestmark = [pytest.mark.real_time, pytest.mark.slow]


@pytest.fixture
def settings_of_alpha(nats):
    return {"nats_url": nats.url}


@pytest.fixture
async def twin(alpha, nats, tmp_path, clock, stack):
    node = Provider("ALPHA", alpha.database_url, tmp_path / "twin", clock, nats_url=nats.url)
    stack.push_async_callback(node.stop)
    await node.start()
    return node


async def reaches(node):
    try:
        return await node.tell("clear-cache")
    except Refused:
        return None


async def test_a_charger_on_one_node_is_served_by_all(alpha, twin, wire):
    assert (twin.data_dir / "secret.key").read_text() == (alpha.data_dir / "secret.key").read_text()
    await twin.yard(limit_amps=20)
    charger = await wire()
    assert await until(lambda: reaches(twin)) == {"status": "Accepted"}
    assert "BootNotification" in str(await twin.run("charger log", id="CP0"))
    await charger.start("T0")
    await until(lambda: charger.limit, 20)
    for node in (alpha, twin):
        await until(lambda node=node: node.column("status", "allotted_amps"), [20])
    await twin.run("token block", id="T0")
    assert await charger.authorize("T0") == "Blocked"
    await until(lambda: charger.sent("RemoteStopTransaction"))
    assert (alpha.services.node.is_leader.is_set(), twin.services.node.is_leader.is_set()) == (True, False)


async def test_a_forecast_is_the_same_on_both_nodes(alpha, twin, wire, clock):
    await alpha.yard(2, limit_amps=10, policy="equal")
    for number in range(2):
        await (await wire(f"CP{number}")).start(f"T{number}", at=clock.stamp())
    await alpha.run("session need", id=2, kwh=5)
    site_id = await alpha.db.fetchval("select id from sites")

    async def told(node):
        (site,), outlook = await node.run("status"), await request_outlook(node.services, site_id, CarQuestion(2, []))
        car = next(car for car in site["cars"] if car["session"] == 2)
        return car["starts_at"] and car["ready_at"] and outlook and (car["forecast"], outlook.forecast)

    assert await until(lambda: told(alpha)) == await until(lambda: told(twin))


async def test_a_meters_test_is_the_same_on_both_nodes(alpha, twin):
    async def tested(node):
        try:
            shown = await node.run("meter test", site="yard", wait_seconds=0)
        except Refused as refusal:
            return str(refusal)
        return shown["amps"], shown["watts"], shown["import_wh"]

    async def reported(**report):
        async with twin.http.post("/meter/relay", json=report, headers={"Authorization": f"Bearer {key}"}) as response:
            return await response.json()

    async def both_after(**report):
        await reported(version=reply["version"], time=twin.clock.now().timestamp(), **report)
        return [await tested(node) for node in (alpha, twin)]

    await alpha.yard(0, limit_amps=63)
    key = (await alpha.run("meter set", site="yard", model="abb-b23", host="meter", relay=True))["key"]
    reply, shown = await reported(), {"amps": [5, 1, 3], "watts": [1150, -230, 690], "import_wh": 7}
    await until(lambda: both_after(measurement=shown), [([5, -1, 3], [1150, -230, 690], 7)] * 2)
    await until(lambda: both_after(fault="it is away"), ["the meter gives no reading: it is away"] * 2)


async def test_a_charger_that_moves_is_dropped_by_its_former_node(alpha, twin, wire, stack):
    await alpha.yard()
    await wire()
    moved = await WireCharger(twin, "CP0", "1.6").connect()
    stack.push_async_callback(moved.drop)
    await until(lambda: alpha.services.bus.serves(COMMANDS, key=1), False)
    await alpha.tell("clear-cache")
    assert moved.sent("ClearCache") == [{}]
    assert await alpha.column("charger list", "online") == [True]


async def test_a_node_that_leaves_hands_over_its_sites_and_its_lead(alpha, twin, stack):
    await alpha.yard(limit_amps=20)
    charger = await WireCharger(twin, "CP0", "2.0.1").connect()
    stack.push_async_callback(charger.drop)
    await alpha.stop()
    await charger.start("T0")
    await until(lambda: charger.limit, 20)
    await until(twin.services.node.is_leader.is_set)


async def test_a_former_controller_cannot_even_lower_and_not_after_a_reconnection(alpha, wire):
    await alpha.yard(limit_amps=20)
    charger = await wire()
    await until(lambda: charger.limits("TxDefaultProfile"), [0])
    stale = SetLimit(1, "7", constant(16), 1, (await alpha.db.fetchval("select lease - 1 from sites"), 99), lowers=True)
    assert str((await send(alpha.services, 1, stale)).reason) == "has a newer controller"
    await charger.drop()
    await charger.connect(boot=False)
    assert (await send(alpha.services, 1, stale)).outcome is CommandOutcome.NOT_SENT
    assert charger.limits() == []


async def test_a_new_node_that_starts_first_loses_no_secret(alpha, nats, tmp_path, clock, stack):
    await alpha.run("webhook add", name="crm", url="https://crm.example/hook", type=["month"])
    await alpha.stop()
    new = Provider("ALPHA", alpha.database_url, tmp_path / "new", clock, nats_url=nats.url)
    stack.push_async_callback(new.stop)
    await new.start()
    assert await new.column("webhook list", "url") == ["(its secret.key is missing)"]
    await alpha.start()
    for node in (alpha, new):
        assert await node.column("webhook list", "url") == ["https://crm.example/hook"]


async def test_a_server_without_nats_cannot_join(alpha, tmp_path, clock, stack):
    alone = Provider("ALPHA", alpha.database_url, tmp_path / "alone", clock)
    stack.push_async_callback(alone.stop)
    with pytest.raises(Failure, match="give each --nats-url"):
        await alone.start()


async def test_others_on_the_same_nats_can_neither_read_nor_forge_nor_repeat_news(nats, stack):
    topic, heard, overheard = Topic[str]("news"), [], []

    async def overhear(message):
        overheard.append(message)

    await (stranger := Client()).connect(nats.url)
    stack.push_async_callback(stranger.close)
    await stranger.subscribe(">", cb=overhear)
    await stranger.flush()
    one, other = [await stack.enter_async_context(nats_bus(nats.url, name, bytes(32))) for name in ("one", "other")]
    other.subscribe(topic, heard.append)
    await until(lambda: overheard)
    await stranger.publish(overheard[0].subject, bytes(12) + b'["one", [["news", "news", 0, "[\\"forged\\"]"]]]')
    await stranger.flush()
    await until(lambda: one.publish(topic, "a password") or heard)
    assert set(heard) == {"a password"}
    assert not any(b"a password" in message.data for message in overheard)

    one.publish(topic, "once")
    await until(lambda: "once" in heard)
    await stranger.flush()
    for message in [*overheard]:
        await stranger.publish(message.subject, message.data)
    await stranger.flush()
    await until(lambda: one.publish(topic, "afterwards") or "afterwards" in heard)
    assert heard.count("once") == 1
