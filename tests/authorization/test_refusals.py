"""Each refusal of an emergency vehicle is on record with its cause, and no other is."""

import pytest


async def refusals(provider, **fields):
    found = (await provider.run("priority report", **fields))["refusals"]
    return [(each["token"], each["level"], each["cause"]) for each in found]


@pytest.fixture
async def bay(alpha, wire):
    await alpha.yard(2, timezone="UTC")
    await alpha.run("group add", name="nurses")
    await alpha.run("bay add", charger="CP0", group=["nurses"])
    return await wire()


async def test_a_refused_account(alpha, bay, clock):
    await alpha.run("site add", name="depot")
    await alpha.run("token add", id="OLD", valid_until=clock.stamp(-1))
    await alpha.run("token add", id="AWAY", site=["depot"])
    for token in ("T0", "OLD", "AWAY"):
        await alpha.run("priority grant", token=token, level=2)
    await alpha.run("priority grant", token="AABB", vehicle=True, level=3)
    await alpha.run("priority grant", token="T1", level="6.1")
    await alpha.run("token block", id="T0")
    await clock.sleep(61)
    for token in ("t0", "T0", "OLD", "AWAY", "VID:AABB", "T1", "VID:CCDD", "NOBODY"):
        assert await bay.authorize(token) != "Accepted"
    await clock.sleep(61)
    await bay.start("T0", at="2026-03-11T09:00:00Z")
    assert await refusals(alpha) == [
        ("T0", "2", "its token is blocked"),
        ("OLD", "2", "its token has expired or is not yet valid"),
        ("AWAY", "2", "its token is not valid at this site"),
        ("VID:AABB", "3", "no account has this id"),
        (
            "T0",
            "2",
            "its token is blocked; the charger had let it start at 2026-03-11 09:00 UTC, and reported that late",
        ),
    ]
    assert await alpha.column("priority log", "what", search="refusal", limit=1) == ["refused: its token is blocked"]
    key = (await alpha.run("key add", name="depot", role="operator", site=["depot"]))["key"]
    assert await refusals(alpha, api_key=key) == []


@pytest.mark.parametrize(
    ("grant", "revoked", "why"),
    [
        ({"valid_until": "2026-03-11T11:00:00Z"}, False, "ended at 2026-03-11 11:00 UTC"),
        ({"valid_from": "2026-03-12T00:00:00Z"}, False, "begins only at 2026-03-12 00:00 UTC"),
        ({"window": ["wed=none"]}, False, "gives no emergency level at this time of the week"),
        ({}, True, "was revoked or replaced at 2026-03-11 10:20 UTC"),
    ],
)
async def test_a_grant_that_does_not_count_at_a_bay(alpha, bay, clock, grant, revoked, why):
    await alpha.run("priority grant", token="T0", level=1, **grant)
    if revoked:
        await alpha.run("priority revoke", token="T0")
    await clock.jump(3600)
    assert await bay.authorize("T0") != "Accepted"
    assert await refusals(alpha) == [("T0", "1", f"the connector is a bay, and its grant {why}")]


async def test_a_guest_whose_home_is_not_trusted_or_whose_level_is_capped(alpha, bay, gamma):
    untrusted = "its home GAMMA is not trusted for priority"
    assert await bay.authorize(gamma.card()) != "Accepted"
    start = {"userid": "U2", "cpid": "CP0", "action": "start", "authid": "a", "priority": "2"}
    assert (await gamma.post("authorize-req", **start))["status"] == "unavailable"
    await alpha.run("peer set", id="GAMMA", trust_priority=True)
    await alpha.run("priority cap", site="yard", level="none")
    assert await bay.authorize(gamma.card("U3")) != "Accepted"
    assert await refusals(alpha) == [
        ("U1", "1", untrusted),
        ("U1", "1", f"the connector is a bay, and {untrusted}"),
        ("U2", "2", untrusted),
        ("U2", "2", f"the connector is a bay, and {untrusted}"),
        ("U3", "1", "the connector is a bay, and this site honours no level on a peer's word"),
    ]


async def test_a_guest_is_known_from_an_earlier_visit_when_its_home_refuses_it(alpha, bay, new_stranger):
    gamma = await new_stranger(trust_priority=True)
    await bay.charge(gamma.card(), 1000)
    gamma.scripted["authorize-req"] = [{"status": "blocked"}, {"priority": None}, {"status": "blocked"}]
    for user in ("U1", "U1", "ORDINARY"):
        assert await bay.authorize(gamma.card(user)) != "Accepted"
    assert await refusals(alpha) == [
        ("U1", "1", "its token is blocked"),
        ("U1", "1", "the connector is a bay, and it was given no level this time"),
    ]
