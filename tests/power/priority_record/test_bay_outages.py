import pytest

from tests.support.provider import PASSWORD


async def outages(provider, **fields):
    found = (await provider.run("priority report", **fields))["bay_outages"]
    return [(each["charger"], each["cause"], each["seconds"], bool(each["ended_at"])) for each in found]


def about(seconds, margin=2):
    return pytest.approx(seconds, abs=margin)


@pytest.fixture
async def bay(alpha, wire):
    await alpha.yard(2)
    charger = await wire("CP0")
    await alpha.run("group add", name="ambulances")
    await alpha.run("bay add", charger="CP0", group=["ambulances"])
    return charger


async def test_each_time_that_a_bay_is_offline_is_on_record_even_with_no_server(alpha, bay, wire, clock):
    await (await wire("CP1")).drop()
    await bay.drop()
    await clock.sleep(100)
    assert await outages(alpha) == [("CP0", "offline", about(100), False)]
    await bay.connect()
    await bay.drop()
    await clock.sleep(3)
    await bay.connect()
    await alpha.stop()
    await clock.jump(3600)
    await alpha.start()
    await bay.connect()
    await clock.sleep(30)
    assert await outages(alpha) == [("CP0", "offline", about(seconds), True) for seconds in (100, 3, 3600)]
    assert await alpha.column("priority log", "what", search="bay-outage", limit=1) == [
        "connector 1, for 1 min 40 s: offline"
    ]


@pytest.mark.parametrize("connector", [0, 1])
async def test_a_fault_is_on_record_with_what_the_charger_said(alpha, bay, clock, connector):
    fault = {"connectorId": connector, "status": "Faulted", "errorCode": "PowerSwitchFailure"}
    await bay.call("StatusNotification", fault)
    await clock.sleep(200)
    await bay.call("StatusNotification", fault | {"status": "Available", "errorCode": "NoError"})
    await clock.sleep(30)
    assert await outages(alpha) == [("CP0", "faulted: PowerSwitchFailure", about(200, 11), True)]


async def test_an_outage_stays_when_its_charger_is_retired_and_is_for_its_own_site_alone(alpha, bay, clock):
    await alpha.run("site add", name="depot")
    await alpha.run("charger add", id="D1", site="depot", password=PASSWORD)
    key = (await alpha.run("key add", name="depot", role="operator", site=["depot"]))["key"]
    await bay.drop()
    await clock.sleep(100)
    await alpha.run("charger retire", id="CP0")
    await clock.sleep(100)
    assert await outages(alpha) == [("CP0", "offline", about(100, 11), True)]
    assert (await alpha.run("priority report", api_key=key))["sites"] == ["depot"]
    assert await outages(alpha, api_key=key) == []
