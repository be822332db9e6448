"""A charger that leaves its place takes no current with it."""

import pytest

from tests.support.provider import PASSWORD, Refused
from tests.support.waiting import until


@pytest.fixture
async def leaving(alpha, yard):
    """It holds 16 A of 32, and a car on the other charger has the rest."""
    await alpha.yard(2, limit_amps=32)
    await alpha.run("charger set", id="CP0", guaranteed_amps=16)
    charger, _ = await yard.connect(), await yard.connect()
    await yard.plug_in(1)
    await yard.draws(0, 16)
    assert charger.hardware.knows_offline("T0")
    return charger


async def test_it_gives_up_its_current_and_its_cards_first(alpha, yard, leaving):
    assert (await alpha.run("charger retire", id="CP0"))["warning"] is None
    assert [profile.limits for profile in leaving.hardware.profiles.held] == [[0]]
    assert not leaving.hardware.knows_offline("T0")
    await yard.draws(0, 32)


async def test_one_that_cannot_be_reached_keeps_its_current_until_it_is_declared_off(alpha, yard, leaving):
    leaving.go_offline()
    await until(lambda: alpha.column("status", "online"), [1])
    assert "--switched-off" in (await alpha.run("charger retire", id="CP0"))["warning"]
    await alpha.restart()
    await yard.passes(120)
    assert yard.drawn() == [0, 16]
    check = await alpha.run("site check", name="yard")
    assert "retired-with-current" in [finding["kind"] for finding in check["findings"]]
    with pytest.raises(Refused, match="may still hold current"):
        await alpha.run("charger remove", id="CP0")
    assert (await alpha.run("charger set", id="CP0", switched_off=True))["state"] == "retired"
    await yard.draws(0, 32)


async def test_a_new_unit_takes_over_the_bay_and_only_then_the_current(alpha, yard, wire, leaving):
    await alpha.run("group add", name="ambulances")
    await alpha.run("bay add", charger="CP0", group=["ambulances"])
    leaving.go_offline()
    await until(lambda: alpha.column("status", "online"), [1])
    await alpha.run("charger replace", id="CP0", new="NEW", password=PASSWORD)
    assert await alpha.column("bay list", "charger") == ["NEW"]
    await yard.passes(60)
    assert yard.drawn()[1] <= 16
    new = await wire("NEW")
    assert await new.authorize("T1") != "Accepted"
    await yard.until(lambda: new.limits("TxDefaultProfile")[-1:], [16])
    await yard.draws(0, 16)


async def test_a_move_does_not_lose_its_circuit_unasked(alpha):
    await alpha.yard(limit_amps=63)
    await alpha.run("site add", name="street", limit_amps=63)
    await alpha.run("circuit add", name="garage", site="yard", limit_amps=16)
    await alpha.run("charger set", id="CP0", circuit="garage")
    assert (await alpha.run("charger set", id="CP0", site="YARD"))["circuit"] == "garage"
    with pytest.raises(Refused, match="behind the fuse of garage"):
        await alpha.run("charger set", id="CP0", site="street")
    moved = await alpha.run("charger set", id="CP0", site="street", circuit="")
    assert (moved["site"], moved["circuit"]) == ("street", None)


async def test_a_release_that_fails_is_tried_again(alpha, wire):
    await alpha.yard(limit_amps=32)
    charger = await wire()
    await until(lambda: alpha.db.fetchval("select adopted from chargers"))
    agree, charger.answer = charger.answer, lambda *_: (4, "InternalError", "", {})
    with pytest.raises(Refused, match="we go on trying"):
        await alpha.run("charger release", id="CP0")
    await alpha.clock.sleep(10)
    charger.answer = agree
    await until(lambda: alpha.db.fetchval("select not adopted from chargers"), seconds=120)
    assert len(charger.sent("ClearChargingProfile")) > 4
