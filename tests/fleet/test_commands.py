"""Each operation on each version that has it. The simulator checks all that it is sent against the official schemas."""

import pytest

from chargepoint_sim.car import Car
from tests.support.clients.wire import VERSIONS
from tests.support.provider import Refused, upload
from tests.support.waiting import until

ACCEPTED = {"status": "Accepted"}


@pytest.fixture
def fleet(alpha, simulated):
    async def add(version):
        await alpha.yard()
        return simulated(version=version, connectors=2)

    return add


async def statuses(alpha):
    return [connector["status"] for connector in (await alpha.run("charger show", id="CP0"))["connectors"]]


async def test_the_simple_ones(alpha, fleet, version):
    charger = await fleet(version)
    async with charger.connected():
        charger.hardware.cards.heard("T0", "Accepted", None)
        assert (await alpha.tell("clear-cache"), charger.hardware.cards.cache) == (ACCEPTED, {})
        assert await alpha.tell("unlock", connector=2) == {"status": "Unlocked"}
        with pytest.raises(Refused, match="CP0 answered UnlockConnector with"):
            await alpha.tell("unlock", connector=3)
        assert await alpha.tell("send-data", vendor="fairamp", data="hello") == ACCEPTED | {"data": "hello"}
        await alpha.tell("disable", connector=2)
        await until(lambda: statuses(alpha), ["available", "unavailable"])
        await alpha.tell("enable")
        await until(lambda: statuses(alpha), ["available", "available"])
        for message in ("heartbeat", "status", "firmware-status", "log-status", "boot", "meter"):
            assert await alpha.tell("trigger", message=message, connector=2) == ACCEPTED
        await until(lambda: alpha.db.fetchval("select array_agg(evse_number) from readings"), [2])
        for boots, hard in [(2, False), (3, True)]:
            assert await alpha.tell("reset", hard=hard) == ACCEPTED
            await until(lambda boots=boots: charger.uplink.boots == boots and charger.uplink.online.is_set())


async def test_configuration(alpha, fleet, version):
    key = "MeterValueSampleInterval" if version == "1.6" else "SampledDataCtrlr.TxUpdatedInterval"
    async with (await fleet(version)).connected():
        assert await alpha.tell("set-config", key=key, value="60") == ACCEPTED
        some = await alpha.tell("get-config", key=[key, "No:such@1/2.Key:here"])
        assert ([(s["key"], s["value"]) for s in some["settings"]], some["unknown"]) == (
            [(key, "60")],
            ["No:such@1/2.Key:here"],
        )
        everything = (await alpha.tell("get-config"))["settings"]
        assert ({"key": key, "value": "60", "readonly": False} in everything, len(everything) >= 5) == (True, True)
        with pytest.raises(Refused, match="with Rejected"):
            await alpha.tell("set-config", key=key, value="often")
        with pytest.raises(Refused, match="would be locked out"):
            await alpha.tell(
                "set-config",
                key="AuthorizationKey" if version == "1.6" else "SecurityCtrlr.BasicAuthPassword",
                value="x",
            )


async def test_a_site_configures_its_chargers_now_and_at_each_boot_with_the_measurands_that_they_have(
    alpha, fleet, version
):
    charger = await fleet(version)
    async with charger.connected():
        await alpha.run(
            "site set", name="yard", meter_seconds=45, measurands="Energy.Active.Import.Register, Voltage, SoC"
        )
        wanted = charger.hardware.settings | {"meter_seconds": "45", "measurands": "Energy.Active.Import.Register,SoC"}
        await until(lambda: charger.hardware.settings, wanted)
        await until(lambda: alpha.db.fetchval("select accepted_measurands from setups"))
        charger.hardware.settings |= {"meter_seconds": "3600", "measurands": "SoC"}
        await charger.reboot()
        await until(lambda: charger.hardware.settings, wanted)


async def test_schedules_profiles_and_display_messages(alpha, fleet, version):
    charger = await fleet(version)
    await alpha.run("site set", name="yard", limit_amps=100)
    async with charger.connected():
        await until(lambda: len(charger.hardware.profiles.held), 2)
        await charger.plug_in(Car(), "T0")
        await until(lambda: charger.connector().offered_amps, 32)
        assert [(await alpha.tell("schedule", connector=n))["periods"] for n in (1, 2)] == [
            [{"after_seconds": 0, "limit": amps, "phases": None}] for amps in (32, 0)
        ]
        if version == "1.6":
            for verb, fields in [("profiles", {}), ("display", {"text": "Hi"})]:
                with pytest.raises(Refused, match=r"speaks OCPP 1\.6, which has no"):
                    await alpha.tell(verb, **fields)
            return
        listed = sorted(
            (p["connector"], p["purpose"], p["periods"][0]["limit"]) for p in (await alpha.tell("profiles"))["profiles"]
        )
        assert listed == [(1, "TxDefaultProfile", 0), (1, "TxProfile", 32), (2, "TxDefaultProfile", 0)]
        await alpha.tell("display", text="Stengt på fredag")
        assert charger.hardware.display == {1: "Stengt på fredag"}
        await alpha.tell("display", text="")
        assert charger.hardware.display == {}


async def test_a_reservation_is_kept_used_cancelled_or_runs_out(alpha, fleet, clock, version):
    charger = await fleet(version)
    await alpha.run("token add", id="T1")
    async with charger.connected():
        await alpha.run("reservation add", charger="CP0", token="T0")
        await until(lambda: statuses(alpha), ["reserved", "available"])
        with pytest.raises(Refused, match="already reserved"):
            await alpha.run("reservation add", charger="CP0", token="T1")
        assert [await charger.plug_in(Car(), token) for token in ("T1", "T0")] == ["Unavailable", "Accepted"]
        with pytest.raises(Refused, match="with Occupied"):
            await alpha.run("reservation add", charger="CP0", token="T1")
        second = await alpha.run("reservation add", charger="CP0", token="T1", connector=2)
        await alpha.run("reservation cancel", id=second["id"])
        assert charger.connector(2).reservation is None
        await alpha.run("reservation add", charger="CP0", token="T1", connector=2, minutes=1)
        await clock.jump(61)
        assert await alpha.column("reservation list", "state", all=True) == ["expired", "cancelled", "used"]
        assert await charger.plug_in(Car(), "T0", 2) == "Accepted"


async def test_a_reservation_holds_even_if_the_charger_ignores_it_but_not_against_an_ambulance(alpha, wire, clock):
    await alpha.yard(3)
    await alpha.run("priority grant", token="T2", level=1)
    charger = await wire()
    await alpha.run("reservation add", charger="CP0", token="T0")
    assert [await charger.start(token, at=clock.stamp()) for token in ("T1", "T2")] == ["Invalid", "Accepted"]


async def test_a_local_list_is_kept_in_step_within_the_chargers_limits(alpha, fleet, version):
    charger = await fleet(version)
    await alpha.run("token import", file=upload("\n".join(["id", "L" * 40, *(f"C{n}" for n in range(60))])))
    await alpha.run("priority grant", token="C59", level=1)
    async with charger.connected():
        assert await alpha.tell("sync-list") == {"version": 7, "tokens": 50, "left_out": 12}
        assert {"C59", "T0"} <= charger.hardware.local_list
        await alpha.run("token block", id="T0")
        await until(lambda: "T0" not in charger.hardware.local_list and len(charger.hardware.local_list) == 50)
        assert (len(charger.hardware.local_list), charger.hardware.cards.version) == (50, 9)
        charger.hardware.cards.listed, charger.hardware.cards.version = {}, 0
        await charger.reboot()
        await until(lambda: len(charger.hardware.local_list), 50)
        await alpha.run("charger set", id="CP0", local_list=False)
        await until(lambda: charger.hardware.local_list, set())


async def test_a_daily_reset_waits_for_the_car_to_leave_and_comes_again(alpha, fleet, clock, version):
    charger = await fleet(version)
    async with charger.connected():
        await charger.plug_in(Car(), "T0")
        await alpha.run("site set", name="yard", timezone="UTC")
        await alpha.tell("reset", daily=clock.stamp(minutes_ago=-1)[11:19])
        await clock.sleep(90)
        assert await alpha.column("job list", "state") == ["scheduled"]
        await charger.unplug()
        await until(lambda: alpha.column("job list", "state"), ["scheduled", "done"])
        await until(lambda: charger.uplink.boots, 2)
        await alpha.run("job cancel", id=2)
        assert await alpha.column("job list", "state") == ["cancelled", "done"]


async def test_a_site_gets_a_result_for_each_charger(alpha, wire):
    await alpha.yard(3)
    await wire("CP0", VERSIONS[2])
    await wire("CP1", answer=lambda *_: (4, "SecurityError", "", {}))
    results = await alpha.run("charger clear-cache", site="yard")
    assert [(r["reply"], r["error"]) for r in results] == [
        (ACCEPTED, None),
        (None, "answered ClearCache with the error SecurityError"),
        (None, "is offline"),
    ]


async def test_a_chargers_own_priority_charging_counts_at_its_rating_until_it_is_switched_off(alpha, wire, clock):
    await alpha.yard(2, limit_amps=40, policy="equal")
    rogue, other = await wire("CP0", "2.1"), await wire("CP1")
    await rogue.start("T0")
    await other.start("T1")
    await until(lambda: (rogue.limit, other.limit), (20, 20))
    await rogue.call("NotifyPriorityCharging", {"transactionId": rogue.transaction, "activated": True})
    await until(lambda: other.limit, 8)
    await until(lambda: other.limit, 20)
    assert rogue.sent("UsePriorityCharging") == [{"transactionId": rogue.transaction, "activate": False}]


async def test_a_profile_gets_an_id_above_those_that_the_charger_keeps_for_itself(alpha, wire):
    def answer(action, payload):
        if action == "GetVariables":
            result = payload["getVariableData"][0] | {"attributeStatus": "Accepted", "attributeValue": "1000000"}
            return 3, {"getVariableResult": [result]}
        if action == "SetChargingProfile" and payload["chargingProfile"]["id"] <= 1_000_000:
            return 3, {"status": "Rejected", "statusInfo": {"reasonCode": "InvalidProfileId"}}
        return 3, ACCEPTED

    await alpha.yard(limit_amps=32)
    await wire(version="2.1", answer=answer)
    await until(lambda: alpha.db.fetchval("select state from held_limits"), "confirmed")


async def test_a_charger_that_outlives_its_configuration_is_configured_at_every_boot(alpha, fleet, clock):
    charger = await fleet("1.6")
    await alpha.db.execute("update sites set measurands = '{SoC}'")
    async with charger.connected():
        for _ in range(3):
            await until(lambda: charger.hardware.settings["measurands"], "SoC")
            await until(lambda: alpha.db.fetchval("select strikes from setups"), 0)
            charger.hardware.settings["measurands"] = ""
            await charger.reboot()
    assert await alpha.repairs() == set()
