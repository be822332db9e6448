"""With no server, a bay takes the ambulance and nobody else."""

import pytest

from chargepoint_sim.car import Car
from tests.support.provider import upload
from tests.support.waiting import until

STAFF = [f"C{n}" for n in range(60)]
EMERGENCY = {"NOW", "LATER", "NIGHTS", "VID:001A2B3C4D5E", "VID:0A0B0C0D0E0F", "GAMMA*04A1B2C3", "04A1B2C3"}


@pytest.fixture(autouse=True)
async def hospital(alpha, new_stranger, clock):
    await alpha.yard()
    await new_stranger(card_prefix=["04"])
    await alpha.run("token import", file=upload("\n".join(["id", *STAFF, "NOW", "LATER", "NIGHTS", "PAID", "LOST"])))
    await alpha.run("token add", id="PORTER", driver="Porter")
    await alpha.run("driver set", name="Porter", group=["ambulances"])
    await alpha.run("driver link-vehicle", name="Driver 0", vehicle="001A2B3C4D5E")
    for token, terms in {
        "NOW": {"level": 1},
        "LATER": {"level": 2, "valid_from": clock.stamp(minutes_ago=-30 * 24 * 60)},
        "NIGHTS": {"level": "6.5", "window": ["02:00-03:00=1"]},
        "PAID": {"level": "6.1"},
        "LOST": {"level": 1},
        "001A2B3C4D5E": {"level": 3, "vehicle": True},
        "0A0B0C0D0E0F": {"level": 3, "vehicle": True},
        "GAMMA*04A1B2C3": {"level": 2},
    }.items():
        await alpha.run("priority grant", token=token, **terms)
    await alpha.run("token block", id="LOST")


async def test_a_charger_that_is_all_bays_lets_in_only_emergency_vehicles_and_its_groups(
    alpha, connect, problems, clock, version
):
    charger = await connect(version=version)
    charger.hardware.settings |= {"authorizes_offline": "false", "list_enabled": "false", "accepts_unknown": "true"}
    assert await charger.plug_in(Car(), "T0") == "Accepted"
    await charger.unplug()
    await clock.sleep(5)

    await alpha.run("bay add", charger="CP0", group=["ambulances"])
    await clock.sleep(2)
    assert (charger.hardware.local_list, await problems()) == (EMERGENCY | {"PORTER"}, [])
    charger.go_offline()
    assert {await charger.plug_in(Car(), token) for token in ("T0", "C1", "PAID", "LOST", "ANYBODY")} == {"Invalid"}
    await alpha.stop()
    await clock.jump(400 * 24 * 3600)
    assert all(map(charger.hardware.knows_offline, EMERGENCY))
    assert await charger.plug_in(Car(), "NOW") == "Accepted"


async def test_a_charger_with_an_open_connector_lists_the_others_too_but_last(alpha, connect, problems):
    charger = await connect(connectors=2)
    await alpha.run("bay add", charger="CP0", connector=1, group=["ambulances"])
    await until(problems, ["has room for only 50 of 70 cards in its local list"], seconds=5)
    assert EMERGENCY | {"PORTER", "PAID", "T0"} <= charger.hardware.local_list


async def test_removing_a_bay_takes_effect_at_once(alpha, connect):
    charger = await connect()
    await alpha.run("bay add", charger="CP0", group=["ambulances"])
    await until(lambda: len(charger.hardware.local_list), 8, seconds=2)
    await alpha.run("charger set", id="CP0", local_list=True)
    await alpha.run("bay remove", charger="CP0")
    await until(lambda: charger.hardware.knows_offline("T0"), seconds=2)


@pytest.mark.parametrize(
    ("command", "fields", "token"),
    [
        ("priority revoke", {"token": "NOW"}, "NOW"),
        ("driver set", {"name": "Porter", "group": [""]}, "PORTER"),
        ("peer suspend", {"id": "GAMMA"}, "GAMMA*04A1B2C3"),
        ("token block", {"id": "VID:001A2B3C4D5E"}, "VID:001A2B3C4D5E"),
    ],
)
async def test_whoever_loses_their_right_to_a_bay_loses_it_offline_too(alpha, connect, command, fields, token):
    await alpha.run("bay add", charger="CP0", group=["ambulances"])
    charger = await connect()
    await until(lambda: charger.hardware.local_list)
    assert await charger.plug_in(Car(), token) == "Accepted"
    await charger.unplug()
    await alpha.run(command, **fields)
    await until(lambda: charger.hardware.knows_offline(token), False, seconds=3)
    assert charger.hardware.knows_offline("LATER")


async def test_a_bay_without_a_list_keeps_an_ambulance_in_its_cache_and_is_reported(alpha, connect, problems, clock):
    await alpha.run("bay add", charger="CP0", group=["ambulances"])
    charger = await connect("no-local-list")
    await until(problems, ["keeps no local list"])
    await charger.plug_in(Car(), "NOW")
    await charger.unplug()
    await alpha.run("token block", id="T0")
    await clock.jump(20 * 24 * 3600)
    assert charger.hardware.knows_offline("NOW")
