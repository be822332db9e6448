import pytest

from chargepoint_sim.car import Car
from tests.support.clients.wire import agree
from tests.support.waiting import until


@pytest.fixture(autouse=True)
async def chargers_and_cards(alpha):
    await alpha.yard(per_kwh="0.30")
    await alpha.run("token add", id="T1")


async def outline(alpha):
    return [(s["state"], s["energy_wh"], s["flags"]) for s in await alpha.run("session list")]


def bills(alpha):
    return alpha.db.fetchval("select count(*) from bills")


async def test_what_happens_offline_arrives_from_the_queue_and_is_billed_as_usual(alpha, simulated, clock, version):
    charger = simulated(version=version, connectors=2, dc_kw=150)
    await alpha.run("charger set", id="CP0", dc_kw=150)
    async with charger.connected():
        await alpha.tell("sync-list")
        await charger.plug_in(Car(battery_kwh=60, soc_percent=0), "T0", 1)
        charger.go_offline()
        assert [await charger.plug_in(Car(battery_kwh=50, soc_percent=0), token, 2) for token in ("T9", "T1")] == [
            "Invalid",
            "Accepted",
        ]
        await clock.jump(1800)
        await charger.report()
        for number in (1, 2):
            await charger.unplug(number)
        await clock.jump(600)
        await charger.go_online()
        await until(lambda: outline(alpha), [("ended", pytest.approx(wh, abs=1), []) for wh in (50_000, 60_000)])
        await until(lambda: bills(alpha), 1)


async def test_silence_closes_a_transaction_but_frees_no_current_and_its_stop_corrects_it(alpha, wire, clock, version):
    await alpha.run("site set", name="yard", limit_amps=32)
    charger = await wire(version=version)
    await charger.start("T0")
    await charger.report(1500)
    await until(lambda: alpha.db.fetchval("select true from held_limits where session_id = 1 and state = 'confirmed'"))
    await charger.drop()
    await clock.jump(48 * 3600 + 60)
    await until(lambda: outline(alpha), [("ended", 500, ["stop-missing"])])
    assert (await alpha.run("status"))[0]["allotted_amps"] == 32
    await charger.connect(boot=False)
    await charger.report(1800)
    await until(lambda: outline(alpha), [("active", 800, [])])
    await charger.stop(2000)
    assert await outline(alpha) == [("ended", 1000, [])]


async def test_only_a_fresh_available_ends_a_transaction_and_a_new_reading_revives_it(alpha, wire, clock):
    charger, available = await wire(), {"connectorId": 1, "status": "Available", "errorCode": "NoError"}
    await charger.start("T0")
    await charger.call("BootNotification", {"chargePointVendor": "Acme", "chargePointModel": "One"})
    await charger.call("StatusNotification", available | {"timestamp": clock.stamp(90)})
    assert await outline(alpha) == [("active", 0, [])]
    await charger.call("StatusNotification", available)
    await charger.report(1200, at=clock.stamp(30))  # from its queue
    assert await outline(alpha) == [("ended", 200, ["stop-missing"])]
    await charger.report(1300)
    assert await outline(alpha) == [("active", 300, [])]


async def test_a_made_up_id_is_matched_only_where_one_transaction_fits(alpha, wire, clock):
    charger, at = await wire(), clock.stamp()
    await charger.start("T0", wh=1000, evse=1)
    await charger.start("T1", wh=1200, evse=2)

    async def stop(wh, **tag):
        await charger.call("StopTransaction", {"transactionId": -1, "meterStop": wh, "timestamp": at, **tag})
        return [state for state, _, _ in await outline(alpha)][-2:]

    assert await stop(5000) == await stop(900_000, idTag="T1") == ["active", "active"]
    assert await stop(6000, idTag="t1") == await stop(6000, idTag="t1") == ["ended", "active"]
    assert [(energy, "start-missing" in flags) for _, energy, flags in await outline(alpha)] == [
        (0, True),
        (0, True),
        (4800, False),
        (0, False),
    ]


async def test_a_stop_alone_takes_its_start_from_its_own_readings(alpha, wire, clock):
    first = {"timestamp": clock.stamp(60), "sampledValue": [{"value": "500000", "context": "Transaction.Begin"}]}
    stop = {
        "transactionId": 0,
        "meterStop": 507000,
        "timestamp": clock.stamp(),
        "idTag": "T0",
        "transactionData": [first],
    }
    await (await wire()).call("StopTransaction", stop)
    assert (await outline(alpha), (await alpha.session())["driver"]) == (
        [("ended", 7000, ["start-missing"])],
        "Driver 0",
    )


async def test_readings_without_an_id_join_a_transaction_only_if_they_are_its_own(alpha, wire, clock):
    charger = await wire()
    await charger.start("T0", wh=0)
    for connector, wh in [(1, "2500"), (0, "3000"), (1, "900000"), (2, "3500")]:
        await charger.call(
            "MeterValues",
            {"connectorId": connector, "meterValue": [{"timestamp": clock.stamp(), "sampledValue": [{"value": wh}]}]},
        )
    assert (await outline(alpha), await alpha.db.fetchval("select count(*) from readings")) == (
        [("active", 2500, [])],
        4,
    )


async def test_events_in_any_order_make_one_charging_session_which_is_billed_when_none_is_queued(alpha, wire, clock):
    queued = True
    charger = await wire(
        version="2.0.1", answer=lambda a, p: (3, {"messagesInQueue": queued}) if "Status" in a else agree(a, p)
    )
    charger.transaction = "backwards"
    await charger.event("Ended", clock.stamp(10), [{"value": 3000}], seqNo=2)
    await until(lambda: charger.sent("GetTransactionStatus"))
    await charger.event("Updated", clock.stamp(40), [{"value": 2000}], seqNo=1, idToken=charger.id_token("T0"))
    await charger.event("Started", clock.stamp(50), [{"value": 1000}], evse={"id": 1})
    await until(alpha.billing_caught_up)
    assert (await outline(alpha), await bills(alpha)) == ([("ended", 2000, [])], 0)
    queued = False
    await until(lambda: bills(alpha), 1)


async def test_a_signed_reading_is_kept_beside_its_number(alpha, wire):
    charger = await wire(version="2.1")
    await charger.start("T0")
    signed = {"signedMeterData": "AB" * 20_000, "encodingMethod": "OCMF"}
    await charger.event("Ended", samples=[{"value": 2000, "signedMeterValue": signed}])
    session = await alpha.session()
    assert (session["energy_wh"], [signed["signedMeterData"] in value for value in session["signed_values"]]) == (
        1000,
        [True],
    )
