"""Real wiring, through the whole server."""

import asyncio
import functools

import pytest

from csms.power import supervisor
from csms.power.runtime.site_store import SiteStore
from tests.support.provider import PASSWORD, Refused, upload
from tests.support.waiting import until


async def test_one_phase_cars_on_rotated_chargers_each_get_a_whole_phase(alpha, yard):
    await alpha.yard(3, limit_amps=30)
    for number in range(3):
        await yard.connect()
        await yard.plug_in(number, phases=1)
    await yard.draws(10, 10, 10)
    await yard.passes(60)
    assert yard.drawn() == [10, 10, 10]  # while the wiring is unknown, each counts on all phases
    for number, wiring in enumerate(["L1,L2,L3", "l2 l3 l1", "312"]):
        await alpha.run("charger set", id=f"CP{number}", wiring=wiring)
    await yard.draws(30, 30, 30)
    assert [car["phases"] for car in (await alpha.run("site watch", name="yard"))["cars"]] == [["L1"], ["L2"], ["L3"]]


@pytest.mark.parametrize(("reports_supply_phases", "phase"), [(False, "L3"), (True, "L2")])
async def test_a_rotation_is_applied_once(alpha, wire, clock, reports_supply_phases, phase):
    await alpha.yard(limit_amps=32)
    await alpha.run("charger set", id="CP0", wiring="L2,L3,L1", reports_supply_phases=reports_supply_phases)
    charger = await wire(version="2.0.1")
    await charger.start("T0")
    await until(lambda: charger.limit, 32)
    samples = [
        {"value": 32 * (name == "L2"), "measurand": "Current.Import", "phase": name} for name in ("L1", "L2", "L3")
    ]

    async def phases():
        await clock.jump(15)
        await charger.event("Updated", samples=samples)
        return (await alpha.run("site watch", name="yard"))["cars"][0]["phases"]

    await until(phases, [phase])


async def test_a_twin_shares_its_cap_and_one_that_takes_no_limits_keeps_its_rating(alpha, yard, wire):
    await alpha.yard(0, limit_amps=50)
    rows = "ID;Site;Password;Connectors;Shared cap amps;Control;Max amps\nCP0;yard;{0};2;32;;\nOLD;yard;{0};;;none;10"
    await alpha.run("charger import", file=upload(rows.format(PASSWORD)))
    await alpha.run("token add", id="T0", driver="Flat 1")
    old = await wire("OLD")
    await yard.connect(connectors=2)
    for connector in (1, 2):
        await yard.plug_in(0, connector)
    await yard.draws(16, 16)
    await alpha.run("site set", name="yard", limit_amps=30)
    await yard.draws(10, 10)
    assert old.sent("SetChargingProfile") == []


async def test_a_dc_charger_is_limited_in_watts_and_a_switched_socket_is_all_or_nothing(alpha, yard):
    await alpha.yard(2, limit_amps=50, policy="equal")
    await alpha.run("charger set", id="CP0", dc_kw=50)
    await alpha.run("charger set", id="CP1", control="on-off", max_amps=16)
    dc, _ = await yard.connect(dc_kw=50, version="2.0.1"), await yard.connect(max_amps=16)
    await yard.plug_in(0)
    await yard.draws(46, 0)  # its losses take the rest
    await yard.plug_in(1)
    await yard.draws(31.3, 16)
    assert {profile.schedule["charging_rate_unit"] for profile in dc.hardware.profiles.held} == {"W"}


async def test_unused_current_is_handed_on_and_comes_back(alpha, yard):
    await alpha.yard(2, limit_amps=40, policy="equal")
    slow, _ = await yard.connect(), await yard.connect()
    await yard.plug_in(0, max_amps=10)
    await yard.plug_in(1)
    await yard.draws(10, 28)
    assert await yard.explained(1) == "12 A: the car takes only 10 A"
    slow.connector().car.max_amps = 32
    await yard.draws(20, 20)
    slow.connector().car.soc_percent = 100
    await yard.draws(0, 32)
    assert await yard.explained(1) == "8 A: the car takes nothing, and seems to be full"
    await until(lambda: alpha.db.fetchval("select session_id from events where kind = 'session.finished'"), 1)
    assert yard.most_amps == 40


async def test_a_ground_fault_takes_an_evse_out_until_it_is_unplugged(alpha, yard, wire):
    await alpha.yard(2, limit_amps=32, policy="equal", offline_sharing=False)
    await yard.connect()
    faulty = await wire("CP1")
    await yard.plug_in(0)
    await faulty.start("T1")
    await yard.draws(16)
    for status, error in [("Faulted", "GroundFailure"), ("Charging", "NoError")]:
        await faulty.call("StatusNotification", {"connectorId": 1, "status": status, "errorCode": error})
    await yard.draws(32)
    assert (faulty.limit, await yard.alerted("ground-fault")) == (0, "it is off until the car is unplugged")
    await faulty.stop(1000)
    await faulty.call("StatusNotification", {"connectorId": 1, "status": "Available", "errorCode": "NoError"})
    await faulty.start("T1", at=alpha.clock.stamp())
    await yard.draws(16)
    await yard.until(yard.alerts, {})


async def test_an_observed_site_is_sent_nothing_and_shows_what_it_would_get(alpha, wire, clock):
    await alpha.yard(2, limit_amps=40, mode="observe")
    chargers = [await wire("CP0"), await wire("CP1")]
    for number, charger in enumerate(chargers):
        await charger.start(f"T{number}")

    async def explained():
        return (await alpha.run("session explain", id=1))["explanation"]

    await until(explained, "The site is only observed. It would have 20 A: its share of the 40 A of the supply")
    assert [charger.calls for charger in chargers] == [[], []]
    assert "can carry 64 A, which is 24 A over" in (await alpha.run("site check", name="yard"))["verdict"]


async def test_a_site_that_turns_to_observing_is_warned_and_loses_our_limits(alpha, yard):
    await alpha.yard(limit_amps=20)
    charger = await yard.connect()
    with pytest.raises(Refused, match="can draw 32 A, and it has 20 A"):
        await alpha.run("site set", name="yard", mode="observe")
    await alpha.run("site set", name="yard", mode="observe", anyway=True)
    await yard.until(lambda: charger.hardware.profiles.held, [])


async def test_a_site_that_loses_its_limit_is_warned_and_frees_its_waiting_cars(alpha, yard, simulated, stack):
    await alpha.yard(3, limit_amps=10)
    chargers = [await yard.connect() for _ in range(2)]
    for number in range(2):
        await yard.plug_in(number)
    await yard.draws(10, 0)
    open_pauses = functools.partial(alpha.db.fetchval, "select count(*) from pauses where ended_at is null")
    await until(open_pauses, 1)
    await alpha.db.execute("update chargers set adopted = true")  # CP2 holds our limits, and is offline
    with pytest.raises(Refused, match="can draw 96 A, and it has 10 A"):
        await alpha.run("site set", name="yard", limit_amps="")
    await alpha.run("site set", name="yard", limit_amps="", anyway=True)
    await yard.until(lambda: [charger.hardware.profiles.held for charger in chargers], [[], []])
    await yard.draws(32, 32)
    assert (await open_pauses(), await yard.alerts()) == (0, {})
    await stack.enter_async_context(simulated("CP2").connected())
    await until(lambda: alpha.db.fetchval("select count(*) from chargers where adopted"), 0)


async def test_our_limits_come_off_only_once_no_controller_can_put_them_back(alpha, yard, monkeypatch):
    await alpha.yard(limit_amps=40)
    charger, close, may_close = await yard.connect(), supervisor._RunningSite.close, asyncio.Event()

    async def close_late(site):
        await may_close.wait()
        await close(site)

    monkeypatch.setattr(supervisor._RunningSite, "close", close_late)
    (held,) = charger.hardware.profiles.held
    try:
        await alpha.run("site set", name="yard", mode="observe")
        await yard.passes(30)
        assert charger.hardware.profiles.held[0] is held
    finally:
        may_close.set()
    await yard.until(lambda: charger.hardware.profiles.held, [])


async def test_limits_that_were_sent_but_not_yet_stored_come_off_too(alpha, yard, monkeypatch):
    commit = SiteStore.commit

    async def hang(*_):
        await asyncio.Event().wait()

    await alpha.yard(limit_amps=40)
    monkeypatch.setattr(SiteStore, "commit", hang)
    charger = await yard.connect()
    monkeypatch.setattr(SiteStore, "commit", commit)
    await alpha.run("site set", name="yard", mode="observe")
    await yard.until(lambda: charger.hardware.profiles.held, [])


async def test_site_check_lists_what_is_unverified(alpha, yard):
    await alpha.yard(3, limit_amps=40)
    await alpha.run("charger add", id="STRAY")
    await alpha.run("charger set", id="CP0", wiring="L1,L2,L3")
    await alpha.run("charger set-steering", id="CP1", keeps_profiles=False)
    for name in ("CP0", "CP1"):
        await yard.connect()
        await yard.until(lambda name=name: yard.learnt(name), {"verified": [1]})
    await yard.passes(6)
    check = await alpha.run("site check", name="yard")
    assert {finding["kind"]: finding["chargers"] for finding in check["findings"]} == {
        "never-connected": ["CP2"],
        "no-site": ["STRAY"],
        "forgets-profiles": ["CP1"],
        "untested": ["CP0", "CP1"],
        "unverified-phases": ["CP1"],
    }
    assert [(line["amps"], line["if_untested_fail_amps"]) for line in check["without_server"]] == [(40, 96)] * 3
    assert check["verdict"].startswith("Not verified.") and not check["safe_without_server"]
