import pytest

from chargepoint_sim.car import Car
from tests.support.provider import Refused, upload
from tests.support.waiting import until


@pytest.fixture(autouse=True)
async def chargers_and_cards(alpha):
    await alpha.yard(2, per_kwh="0.30")


async def test_validity_and_parent_reach_the_charger(alpha, wire, clock, version):
    charger = await wire(version=version)
    await alpha.run(
        "token set", id="T0", valid_from=clock.stamp(-1), valid_until=(until_then := clock.stamp(-2)), parent="FAMILY"
    )
    assert await charger.authorize("T0") == "Expired"
    await clock.jump(61)
    request = {"idTag": "T0"} if version == "1.6" else {"idToken": charger.id_token("T0")}
    (info,) = (await charger.call("Authorize", request)).values()
    assert (info["status"], "FAMILY" in str(info), until_then[:19] + "Z" in info.values()) == ("Accepted", True, True)
    await clock.jump(60)
    assert await charger.authorize("T0") == "Expired"
    await alpha.run("token set", id="T0", valid_until="")
    assert await charger.authorize("T0") == "Accepted"


async def test_a_token_that_is_kept_to_a_site(alpha, wire, gamma):
    await alpha.run("site add", name="street")
    await alpha.run("charger set", id="CP1", site="street")
    await alpha.run("token set", id="T0", site=["yard"])
    assert [await (await wire(name, "2.0.1")).authorize("T0") for name in ("CP0", "CP1")] == [
        "Accepted",
        "NotAtThisLocation",
    ]
    assert (await gamma.post("authorize-req", userid="T0"))["status"] == "blocked"
    assert (await alpha.run("token set", id="T0", site=[""]))["sites"] is None


async def test_a_limit_on_concurrent_use_does_not_count_a_lost_stop(alpha, wire, clock, version):
    await alpha.run("token set", id="T0", max_concurrent=1)
    one, other = await wire("CP0", version), await wire("CP1", version)
    assert [await charger.start("T0", at=clock.stamp()) for charger in (one, one, other)] == [
        "Accepted",
        "Accepted",
        "ConcurrentTx",
    ]
    await one.stop(1000)
    assert await other.start("T0", at=clock.stamp()) == "Accepted"


async def test_an_unknown_card_is_adopted(alpha, wire):
    charger = await wire()
    for card in ("04aa", "04BB", "04AA"):
        await charger.authorize(card)
    assert [(seen["id"], seen["times"]) for seen in await alpha.run("token unknown")] == [("04AA", 2), ("04BB", 1)]
    assert (await alpha.run("token adopt", charger="CP0", driver="Flat 3"))["id"] == "04AA"
    assert (await charger.authorize("04aa"), await alpha.column("token unknown", "id")) == ("Accepted", ["04BB"])
    with pytest.raises(Refused, match="no such token"):
        await alpha.run("token adopt", id="04CC", driver="Flat 3")


async def test_free_charging_needs_no_card_and_costs_nothing(alpha, simulated, version):
    await alpha.run("site set", name="yard", limit_amps=32)
    charger = simulated(version=version)
    async with charger.connected():
        assert await charger.plug_in(Car(), "") == "Invalid"
        await alpha.run("charger set", id="CP0", free=True)
        for token in ("", "THE-FIRMWARES-OWN", "T0"):
            assert await charger.plug_in(Car(), token) == "Accepted"
            await until(lambda: len(charger.hardware.profiles.held) == 2 and charger.connector().offered_amps, 32)
            await charger.unplug()
    assert [(s["cost"] is None, s["flags"]) for s in (await alpha.run("session list"))[:3]] == [
        (False, []),
        (True, []),
        (True, []),
    ]


async def test_a_vehicle_is_linked_on_request_and_then_plugging_in_is_enough(alpha, simulated, clock, version):
    charger = simulated(version=version)
    async with charger.connected():
        assert await charger.plug_in(Car(), "VID:0A1B2C3D4E5F") == "Invalid"
        await alpha.run("driver link-vehicle", name="Driver 1", charger="CP0")
        assert await charger.plug_in(Car(), "A-CARD") == "Invalid"
        for _ in range(2):
            assert await charger.plug_in(Car(), "VID:0A1B2C3D4E5F") == "Accepted"
            await charger.unplug()
        assert await charger.plug_in(Car(), "VID:FFFFFFFFFFFF") == "Invalid"
        await alpha.run("driver link-vehicle", name="Driver 0", vehicle="ff:ff:ff:ff:ff:ff")
        assert await charger.plug_in(Car(), "VID:FFFFFFFFFFFF") == "Accepted"
    assert await alpha.column("session list", "driver") == ["Driver 0", "Driver 1", "Driver 1"]


async def test_drivers_and_their_groups(alpha):
    await alpha.run(
        "driver import", file=upload("Name;E-mail;Groups\nFlat 1;one@example.org;staff|board\nFlat 2;;Staff\n")
    )
    await alpha.run("driver set", name="Driver 0", group=["board"])
    await alpha.run("group set", name="staff", rename="nurses")
    assert await alpha.run("group list") == [
        {"name": "board", "drivers": ["Driver 0", "Flat 1"]},
        {"name": "nurses", "drivers": ["Flat 1", "Flat 2"]},
    ]
    await alpha.run("group remove", name="board")
    assert [(await alpha.run("driver show", name="Flat 1"))[field] for field in ("email", "groups")] == [
        "one@example.org",
        ["nurses"],
    ]


async def test_an_import_names_every_bad_row_and_a_dry_run_changes_nothing(alpha):
    before = await alpha.run("token list"), await alpha.run("audit list")
    with pytest.raises(Refused) as refusal:
        await alpha.run(
            "token import", file=upload("id,site,valid_until\nT0,,\nA,moon,\nB,,01/02/2027\nC,,2027-02-01\n")
        )
    assert [line.partition(":")[0] for line in str(refusal.value).splitlines()] == [
        f"file.csv, row {row}, column {column}" for row, column in [(3, "site"), (4, "valid_until")]
    ]
    assert (await alpha.run("token import", file=upload("id,driver\nC,New\n"), dry_run=True))["added"] == 1
    assert (await alpha.run("token list"), await alpha.run("audit list")) == before
