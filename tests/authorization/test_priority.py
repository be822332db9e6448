from datetime import timedelta
from zoneinfo import ZoneInfo

import pytest

from csms.authorization.levels import apply_cap, highest, split_claim
from tests.support.provider import Refused
from tests.support.waiting import until

ZONE = "Pacific/Chatham"  # three quarters of an hour off, so no other zone gives the same answers


@pytest.fixture
async def chargers_and_cards(alpha):
    await alpha.yard(2, timezone=ZONE)


async def logged(provider, kind):
    return [row[0] for row in await provider.db.fetch("select details from events where kind = $1 order by id", kind)]


def levels_of(provider):
    return lambda: provider.column("session list", "priority")


def test_the_order_of_levels():
    assert [highest(each) for each in ([None, "6.9"], ["6.2", "6.1"], ["6.1", "5"], [])] == ["6.9", "6.1", "5", None]
    pairs = ("1", "3"), ("4", "3"), ("1", None), ("6.1", "1"), (None, "1")
    assert [apply_cap(*pair) for pair in pairs] == ["3", "4", None, None, None]
    assert [split_claim(text) for text in ("A+B+6.1", "+1", "A+12", "A")] == [("A+B", "6.1"), None, None, None]


async def test_windows_and_validity_take_effect_while_charging(alpha, chargers_and_cards, wire, clock):
    def ahead(minutes):
        return f"{(clock.now() + timedelta(minutes=minutes)).astimezone(ZoneInfo(ZONE)):%H:%M}"

    await (await wire()).start("T0")
    windows = [f"{ahead(10)}-{ahead(20)}=1", f"{ahead(10)}-{ahead(30)}=none"]
    await alpha.run("priority grant", token="T0", level="6,2", window=windows, authority="County")
    await alpha.run("priority grant", token="T0", level=4, valid_from=clock.stamp(-40), valid_until=clock.stamp(-50))
    assert await alpha.column("priority list", "level") == ["4", "6.2"]
    for level in ("6.2", "1", None, "6.2", "4", None):
        await until(levels_of(alpha), [level])
        await clock.jump(600)
    await alpha.run("priority grant", token="T0", window=[f"{ahead(-5)}-{ahead(10)}=2"])
    await until(levels_of(alpha), ["2"])
    await clock.jump(600)
    await until(levels_of(alpha), [None])
    await alpha.run("priority revoke", token="t0")
    granted, (revoked,) = await logged(alpha, "priority.granted"), await logged(alpha, "priority.revoked")
    assert granted[0].items() >= {"token": "T0", "level": "6.2", "authority": "County"}.items()
    assert revoked.items() >= {"token": "T0", "level": "2", "authority": None}.items()
    over = {"level": 1, "valid_until": "2020-01-01"}
    for bad in ({}, {"level": "6"}, {"window": ["mon"]}, {"window": ["mon=7"]}, over):
        with pytest.raises(Refused) as refusal:
            await alpha.run("priority grant", token="T0", **bad)
        assert refusal.value.status == 400


async def test_a_vehicle_needs_an_account_and_its_claim_is_only_a_request(alpha, chargers_and_cards, wire, caplog):
    old, new = await wire("CP0"), await wire("CP1", "2.1")
    await alpha.run("priority grant", token="aa:bb:cc", vehicle=True, level=3)
    assert await old.authorize("VID:AABBCC+3") == "Invalid"
    new.transaction = "tx"
    await new.event("Started", evse={"id": 1}, idToken={"idToken": "AA-BB-CC", "type": "MacAddress"})
    await new.event("Updated", idToken=new.id_token("T1"))
    assert await levels_of(alpha)() == ["3"]

    await alpha.run("driver link-vehicle", name="Driver 0", vehicle="AABBCC")
    assert [await old.authorize("VID:AABBCC+1"), await old.start("VID:AABBCC+1")] == ["Accepted"] * 2
    assert await levels_of(alpha)() == ["3", "3"]
    await alpha.run("token add", id="ODD+1")
    assert [await old.authorize(token) for token in ("T0+1", "ODD+1", "VID:AABBCC+3")] == ["Accepted"] * 3
    assert [(c["token"], c["claimed"], c["level"]) for c in await logged(alpha, "priority.claimed")] == [
        ("VID:AABBCC", "3", None),
        ("VID:AABBCC", "1", "3"),
        ("T0", "1", None),
        ("VID:AABBCC", "3", "3"),
    ]
    assert caplog.text.count("a false claim of priority") == 3
    await alpha.run("priority revoke", token="AABBCC")
    await until(levels_of(alpha), [None, None])


async def test_a_site_caps_what_it_honours_from_a_peer(alpha, chargers_and_cards, new_stranger, wire):
    gamma = await new_stranger(trust_priority=True)
    await alpha.run("priority cap", site="yard", level=3)
    await alpha.run("priority grant", token="T1", level=1)
    await (await wire("CP0")).start(gamma.card())
    await (await wire("CP1")).start("T1")
    assert await levels_of(alpha)() == ["1", "3"]
    assert await alpha.run("priority caps") == [{"site": "yard", "level": "3"}]
    for cap, level in (("none", None), ("1", "1")):
        await alpha.run("priority cap", site="yard", level=cap)
        await until(levels_of(alpha), ["1", level])


async def test_a_bay_admits_its_group_and_emergency_vehicles(alpha, chargers_and_cards, wire, clock):
    await alpha.run("driver set", name="Driver 0", group=["nurses"])
    await alpha.run("bay add", charger="CP0", group=["nurses"])
    charger = await wire(version="2.0.1")
    assert [await charger.authorize(token) for token in ("T0", "T1")] == ["Accepted", "NotAtThisTime"]
    for level, status in (("6.1", "NotAtThisTime"), ("5", "Accepted")):
        await alpha.run("priority grant", token="T1", level=level)
        assert await charger.start("T1", at=clock.stamp()) == status
    await alpha.run("priority revoke", token="T1")
    await until(lambda: alpha.db.fetchval("select allowed and current_priority is null from sessions where occupies"))

    assert await charger.start("T1", at=clock.stamp(), evse=2) == "Accepted"
    with pytest.raises(Refused, match="connector 1 kept for a group"):
        await alpha.run("session start", charger="CP0", token="T1", connector=1)
    charger.transaction = "names its EVSE late"
    await charger.event("Started", idToken=charger.id_token("T1"))
    await charger.event("Updated", evse={"id": 1})
    await until(lambda: {"transactionId": charger.transaction} in charger.sent("RequestStopTransaction"))

    with pytest.raises(Refused, match="a bay is kept for nurses"):
        await alpha.run("group remove", name="nurses")
    assert await alpha.run("bay list") == [
        {"site": "yard", "charger": "CP0", "connector": 1, "groups": ["nurses"], "for_emergencies": True}
    ]
    await alpha.run("bay remove", charger="CP0")
    assert await charger.start("T1", at=clock.stamp()) == "Accepted"
