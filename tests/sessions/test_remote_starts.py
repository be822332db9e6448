"""A remote start has a one-time token. A 2.x charger may name it by its `remoteStartId`, and never show the token."""

import pytest

from chargepoint_sim.car import Car
from tests.support.money import picked
from tests.support.waiting import until


@pytest.fixture(autouse=True)
async def chargers_and_cards(alpha):
    await alpha.yard(2, per_kwh="0.25", limit_amps=32)


@pytest.fixture
async def charger(wire):
    return await wire(version="2.0.1")


async def tell(charger, kind, asked=None, wh=1000, transaction="remote", **more):
    charger.transaction = transaction
    info = {"transactionId": transaction} | ({"remoteStartId": asked["remoteStartId"]} if asked else {})
    return await charger.event(kind, samples=[{"value": wh}], transactionInfo=info, **{"evse": {"id": 1}} | more)


async def asked_to_start(alpha, charger, token="T0"):
    await alpha.run("session start", charger=charger.name, token=token)
    return charger.sent("RequestStartTransaction")[-1]


@pytest.mark.parametrize("version", ["2.0.1", "2.1"])
async def test_its_car_gets_current_and_its_driver_the_bill(alpha, yard, version):
    charger = await yard.connect("remote-start-without-token", version=version)
    await charger.plug_in(Car(follow_seconds=0), None)
    await alpha.run("session start", charger="CP0", token="T0")
    await yard.draws(32)
    await yard.passes(60)
    await charger.unplug()
    assert picked(await alpha.run("session list"), "token", "driver", "flags") == [("T0", "Driver 0", [])]
    await until(lambda: alpha.column("bill list", "driver"), ["Driver 0"])


@pytest.mark.parametrize("named_in", ["Started", "Updated", "Ended"])
@pytest.mark.parametrize("whose", ["ours", "a guest's"])
async def test_the_id_counts_in_any_event_and_after_a_restart(alpha, gamma, charger, clock, named_in, whose):
    asked = await asked_to_start(alpha, charger, "T0" if whose == "ours" else gamma.card())
    await charger.drop()
    await alpha.restart()
    await charger.connect(boot=False)
    for kind, wh in [("Started", 1000), ("Updated", 1100), ("Ended", 1200)]:
        await clock.sleep(60)
        assert "idTokenInfo" not in await tell(charger, kind, asked if kind == named_in else None, wh)
    expected = ("T0", None, []) if whose == "ours" else ("U1", "GAMMA", [])
    assert picked(await alpha.run("session list"), "token", "provider", "flags") == [expected]


async def test_repeats_and_the_token_itself_change_nothing(alpha, charger, clock):
    asked, at = await asked_to_start(alpha, charger), clock.stamp()
    for _ in range(2):
        await tell(charger, "Started", asked, at=at)
    await clock.jump(600)
    await tell(charger, "Updated", asked, 1100)
    reply = await tell(charger, "Ended", asked, 1200, idToken=asked["idToken"])
    assert reply["idTokenInfo"]["status"] == "Accepted"
    assert picked(await alpha.run("session list"), "token", "energy_wh", "flags") == [("T0", 200, [])]


async def test_the_id_is_good_once_and_only_where_it_was_given(alpha, charger, wire):
    asked = await asked_to_start(alpha, charger)
    await tell(await wire("CP1", "2.0.1"), "Started", asked)
    await tell(charger, "Started", {"remoteStartId": 10**15}, transaction="unknown")
    await tell(charger, "Started", asked, transaction="elsewhere", evse={"id": 2})
    await tell(charger, "Started", asked, transaction="right")
    await tell(charger, "Started", asked, transaction="again")
    owned = await alpha.db.fetch("select transaction_id from sessions where allowed")
    assert [name for (name,) in owned] == ["right"]


async def test_a_card_that_was_blocked_meanwhile_is_stopped_at_once(alpha, charger, clock):
    asked = await asked_to_start(alpha, charger)
    await alpha.run("token block", id="T0")
    await clock.sleep(1)
    await tell(charger, "Started", asked)
    await until(lambda: charger.sent("RequestStopTransaction"), [{"transactionId": "remote"}], seconds=5)


@pytest.mark.parametrize("version", ["1.6", "2.0.1"])
@pytest.mark.parametrize(("token", "state"), [("T0", "used"), ("T1", "active")])
async def test_a_reserved_charger_starts_for_the_holder_and_for_an_emergency_vehicle(
    alpha, yard, version, token, state
):
    charger = await yard.connect(version=version)
    await alpha.run("priority grant", token="T1", level="1")
    await alpha.run("reservation add", charger="CP0", token="T0")
    await charger.plug_in(Car(follow_seconds=0), None)
    await alpha.run("session start", charger="CP0", token=token)
    await until(lambda: alpha.column("session list", "token"), [token])
    assert await alpha.column("reservation list", "state", all=True) == [state]
