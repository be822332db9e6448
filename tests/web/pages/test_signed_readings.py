import pytest

from chargepoint_sim.car import Car
from tests.support.signed_records import Meter, reading
from tests.support.waiting import until


@pytest.mark.parametrize("version", ["1.6", "2.0.1"])
async def test_a_driver_gets_their_own_file_until_they_are_erased(alpha, simulated, clock, driver, user, version):
    await alpha.yard(2, per_kwh="0.30")
    charger = simulated(version=version, signs=True, register_wh=500_000)
    async with charger.connected():
        await charger.plug_in(Car(battery_kwh=1, soc_percent=0, max_amps=16, follow_seconds=0), "T0")
        await clock.sleep(20)
        await charger.unplug()
    session = await alpha.session()
    assert (session["signature"], session["key_source"], session["flags"]) == ("verified", "learnt", [])
    file = await alpha.download("session signed", id=1)
    assert file.count(b'"ID": "T0"') == file.count(charger.signing_meters[1].public_key.upper().encode()) == 2

    own, other, staff = await driver("Driver 0"), await driver("Driver 1"), await user()
    assert "/me/history/1/signed" in (await own.get("/me/history")).links
    assert [(await phone.get("/me/history/1/signed")).status for phone in (own, other)] == [200, 404]
    assert "from the charger, not confirmed" in (await staff.get("/sessions/1")).text
    assert (await staff.get("/sessions/1/signed")).status == 200

    await until(alpha.billing_caught_up)
    await alpha.run("session correct", id=1, driver="Driver 1")
    assert [(await phone.get("/me/history/1/signed")).status for phone in (own, other)] == [404, 404]
    await alpha.run("driver erase", name="Driver 1", anyway=True)
    erased = await alpha.session()
    assert (erased["signed_values"], erased["energy_wh"]) == ([], session["energy_wh"])
    assert "signedMeterData" not in str(erased)
    await alpha.run("driver erase", name=(await alpha.session())["driver"], anyway=True)  # as after an upgrade


async def test_only_the_driver_gets_a_file_with_their_pin(alpha, wire, driver, user):
    await alpha.yard(per_kwh="0.30")
    await alpha.run("token add", pin="73519046", driver="Driver 0")
    charger = await wire(version="2.0.1")
    await charger.start("73519046", 1000)
    signed = {"signedMeterData": Meter().record(reading("B", 1), reading("E", 3), ID="73519046")}
    await charger.event("Ended", samples=[{"value": 3000, "signedMeterValue": signed}])
    assert (await (await driver("Driver 0")).get("/me/history/1/signed")).status == 200
    assert (await (await user()).get("/sessions/1/signed")).status == 403
