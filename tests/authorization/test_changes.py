"""Changing what has been allowed: a token's holder and terms, a reservation, and a bay."""

import pytest

from tests.support.clients.wire import agree
from tests.support.money import charge, picked
from tests.support.provider import Refused
from tests.support.waiting import until


@pytest.fixture(autouse=True)
async def chargers_and_cards(alpha):
    await alpha.yard(2, per_kwh="0.25")


async def test_a_card_that_changes_hands_bills_whoever_held_it_at_the_start(alpha, wire, clock):
    charger = await wire()
    await alpha.run("token set", id="T0", driver="Driver 1")
    await clock.jump(3600)
    await charge(charger, "T0", 1000, clock.stamp(180), clock.stamp(120))  # reported late
    await charge(charger, "T0", 2000, clock.stamp(30), clock.stamp())
    assert picked(await alpha.run("session list"), "driver", "cost") == [("Driver 1", "0.60"), ("Driver 0", "0.30")]


async def test_a_setting_or_a_block_that_is_lifted_lets_the_card_in_again(alpha, wire):
    charger = await wire()
    await alpha.run("site add", name="depot")
    for command, fields, status in [
        ("token set", {"site": ["depot"]}, "Invalid"),
        ("token set", {"site": []}, "Accepted"),
        ("token block", {}, "Blocked"),
        ("token unblock", {}, "Accepted"),
        ("token remove", {}, "Invalid"),
    ]:
        await alpha.run(command, id="T0", **fields)
        assert await charger.authorize("T0") == status, command


async def test_a_card_that_has_charged_cannot_be_removed(alpha, wire):
    await (await wire()).start("T0")
    with pytest.raises(Refused, match="use csms token block"):
        await alpha.run("token remove", id="T0")


async def test_a_reservation_that_the_charger_ends_frees_the_connector_but_only_its_own(alpha, wire, clock):
    own, other = await wire("CP0", "2.0.1"), await wire("CP1", "2.0.1")
    key = (await alpha.run("reservation add", charger="CP0", token="T0"))["id"]
    ended = {"reservationId": key, "reservationUpdateStatus": "Removed"}
    await other.call("ReservationStatusUpdate", ended)
    assert await alpha.column("reservation list", "state") == ["active"]
    await own.call("ReservationStatusUpdate", ended)
    assert await own.start("T1", at=clock.stamp()) == "Accepted"
    with pytest.raises(Refused, match="is cancelled"):
        await alpha.run("reservation cancel", id=key)


async def test_nothing_is_kept_for_a_blocked_card_or_on_a_connector_that_does_not_exist(alpha, wire):
    await wire()
    await alpha.run("token block", id="T1")
    await alpha.run("group add", name="ambulances")
    for command, fields, cause in [
        ("reservation add", {"token": "T1"}, "refused: blocked"),
        ("reservation add", {"token": "T0", "connector": 2}, "no connector 2"),
        ("bay add", {"group": ["ambulances"], "connector": 2}, "no connector 2"),
        ("bay remove", {}, "no such bay"),
    ]:
        with pytest.raises(Refused, match=cause):
            await alpha.run(command, charger="CP0", **fields)
    assert (await alpha.run("reservation list", all=True), await alpha.run("bay list")) == ([], [])


async def test_an_emergency_bay_that_refuses_the_local_list_raises_an_alert(alpha, wire, clock):
    def answer(action, payload):
        own = {"GetLocalListVersion": (3, {"listVersion": 0}), "SendLocalList": (3, {"status": "Failed"})}
        return own.get(action) or agree(action, payload)

    async def alerted():
        await clock.jump(1)
        return "may decide wrongly" in str(await alpha.run("alert list"))

    await alpha.run("site set", name="yard", limit_amps=32)
    await alpha.run("charger set", id="CP0", guaranteed_amps=16)
    await wire(answer=answer)
    await until(alerted)
