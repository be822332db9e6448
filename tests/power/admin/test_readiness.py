from tests.support.provider import PASSWORD
from tests.support.waiting import until


async def test_a_site_is_ready_only_with_a_connector_some_current_and_a_card(alpha, wire):
    async def kinds():
        found = await alpha.run("site ready", name="yard")
        assert found["ready"] == (not found["obstacles"])
        return [each["kind"] for each in found["obstacles"]]

    async def report(status):
        await charger.call("StatusNotification", {"connectorId": 1, "status": status, "errorCode": "NoError"})

    await alpha.yard(0, limit_amps=5, per_kwh="0.30")
    assert await kinds() == ["no-charger", "no-card"]
    await alpha.run("charger add", id="CP0", site="yard", password=PASSWORD)
    await alpha.run("token add", id="T0", driver="Flat 1")
    await until(kinds, ["never-connected", "too-little-current"])
    charger = await wire()
    await report("Unavailable")
    await alpha.run("site set", name="yard", limit_amps=25, reserve_amps=20)
    await until(kinds, ["out-of-service", "too-little-current"])
    await report("Available")
    await alpha.run("site set", name="yard", reserve_amps=19)
    await until(kinds, [])

    await alpha.run("driver set", name="Flat 1", prepaid=True)
    assert await kinds() == ["no-credit"]
    await alpha.run("token set", id="T0", valid_until="2020-01-01")
    assert await kinds() == ["expired"]
    await alpha.run("token block", id="T0")
    assert await kinds() == ["blocked"]
    await alpha.run("charger set", id="CP0", free=True)
    assert await kinds() == []

    await alpha.run("token add", id="T1", driver="Flat 2")
    await alpha.run("group add", name="staff")
    await alpha.run("bay add", charger="CP0", group=["staff"], ordinary=True)
    assert await kinds() == ["only-bays"]
    await alpha.run("driver set", name="Flat 2", group=["staff"])
    assert await kinds() == []
    await charger.drop()
    await until(kinds, ["offline"])
