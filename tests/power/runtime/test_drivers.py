"""Needs, pre-emption, what drivers are told, and the records of it all."""

from datetime import datetime, timedelta

import pytest

from tests.support.provider import Refused
from tests.support.waiting import until

OF_THE_VISIT = "visit", "wait", "shortfall", "no-level"


async def told(alpha, session):
    kinds = "{session.queued,session.preempted,session.resumed,session.finished}"
    query = "select kind from events where session_id = $1 and kind = any($2::text::text[]) order by id"
    return [kind.removeprefix("session.") for (kind,) in await alpha.db.fetch(query, session, kinds)]


async def test_a_preemption_is_explained_shown_logged_and_ended_by_a_revocation(alpha, yard):
    await alpha.yard(2, limit_amps=32, policy="equal")
    await alpha.run("priority grant", token="T1", level="1", authority="the county")
    staff, _ = await yard.connect(version="2.0.1"), await yard.connect()
    await yard.plug_in(0)
    await yard.draws(32, 0)
    await yard.plug_in(1)
    await yard.draws(0, 32)
    assert await yard.explained(1) == "0 A: paused at TIME for a level 1 vehicle on CP1"
    await until(lambda: "emergency vehicle" in str(staff.hardware.display))
    await yard.passes(120)
    await alpha.run("priority revoke", token="T1")
    await yard.draws(16, 16)
    await until(lambda: told(alpha, 1), ["preempted", "resumed"])
    log = [entry for entry in await alpha.run("priority log") if entry["kind"] not in OF_THE_VISIT]
    assert [entry["kind"] for entry in log] == ["grant", "pre-emption", "revocation"]
    assert [log[1][name] for name in ("token", "gave_way", "from_amps", "to_amps")] == ["T1", "T0", 32, 0]
    assert log[1]["seconds"] >= 120
    assert await alpha.run("priority log", **{"from": "2020-01-01", "to": "2020-01-31"}) == []
    await staff.unplug()
    assert (await yard.explained(1)).endswith("and it gave way to an emergency vehicle")
    await alpha.db.execute("update preemptions set ended_at = started_at + interval '0.9 s'")
    assert "pre-emption" not in await alpha.column("priority log", "kind")
    assert "gave way" not in await yard.explained(1)
    await yard.until(lambda: staff.hardware.display, {})
    assert yard.most_amps == 32


async def test_an_emergency_vehicle_that_gets_too_little_and_a_grant_that_ends_soon_raise_alerts(alpha, yard, clock):
    await alpha.yard(limit_amps=20)
    await alpha.run("priority grant", token="T0", level="2", valid_until=(clock.now() + timedelta(days=3)).isoformat())
    await yard.connect()
    await yard.plug_in(0)
    assert (await yard.alerted("emergency-short")).startswith("a level 2 vehicle has only 20 A")
    assert "its level 2 ends" in await yard.alerted("grant-expires")


async def test_a_queued_driver_is_told_when_and_then_has_that_turn(alpha, yard, clock):
    await alpha.yard(2, limit_amps=10, policy="round-robin", turn_minutes=10)
    await yard.connect()
    second = await yard.connect(version="2.1")
    await yard.plug_in(0)
    await yard.draws(10, 0)
    await yard.plug_in(1)
    await until(lambda: "Waiting for power, until about" in str(second.hardware.display))
    expected_at = await alpha.db.fetchval("select details->>'expected_at' from events where kind = 'session.queued'")
    await clock.jump(8 * 60)
    await yard.draws(0, 10)
    assert abs(clock.now() - datetime.fromisoformat(expected_at)) < timedelta(minutes=1)
    await until(lambda: told(alpha, 2), ["queued", "resumed"])


async def test_a_need_comes_from_the_default_then_the_car_then_the_driver(alpha, yard, wire, clock):
    await alpha.yard(2, limit_amps=32, policy="deadline", timezone="Europe/Oslo")
    await alpha.run("driver need", name="Driver 1", kwh="7,5", by="7")
    await yard.connect()
    await yard.plug_in(0)
    await alpha.run("session need", id=1, kwh=30, by=clock.stamp(minutes_ago=-20 * 60))
    hurried = await wire("CP1", "2.0.1")
    await hurried.start("T1", at=clock.stamp())
    usual = await alpha.run("session need", id=2)
    assert usual["kwh"] == 7.5
    assert datetime.fromisoformat(usual["leaves_at"]).hour in (5, 6)  # 07:00 in Oslo

    ac = {"energyAmount": 60_000, "evMinCurrent": 6, "evMaxCurrent": 32, "evMaxVoltage": 230}
    needs = {
        "requestedEnergyTransfer": "AC_three_phase",
        "departureTime": clock.stamp(-170),
        "acChargingParameters": ac,
    }
    assert await hurried.call("NotifyEVChargingNeeds", {"evseId": 1, "chargingNeeds": needs}) == {"status": "Accepted"}
    assert (await alpha.run("session need", id=2))["kwh"] == 60
    await yard.until(lambda: (hurried.limit or 0) >= 26)

    assert (await alpha.run("session need", id=2, kwh=1, by=clock.stamp(minutes_ago=-40 * 60)))["kwh"] == 1
    await yard.until(lambda: yard.drawn()[0] >= 16)
    with pytest.raises(Refused, match="within the next 31 days"):
        await alpha.run("session need", id=2, by=clock.stamp(minutes_ago=5))


async def test_demand_and_fairness_come_from_the_records(alpha, wire, clock):
    await alpha.yard(2, limit_amps=63, mode="observe")
    await alpha.run("circuit add", name="garage", site="yard", limit_amps=32)
    await alpha.run("charger set", id="CP1", circuit="garage")
    now = clock.now().replace(second=0, microsecond=0)

    def ago(minutes):
        return (now - timedelta(minutes=minutes)).isoformat()

    for name, minutes, wh in [("CP0", 60, 6000), ("CP1", 5, 1500)]:  # 6 kW for an hour, and 18 kW at its end
        charger = await wire(name)
        await charger.start(name.replace("CP", "T"), wh=1000, at=ago(60 + minutes))
        await charger.stop(1000 + wh, at=ago(60))
    demand = await alpha.run("site demand", name="yard", **{"from": ago(180), "to": ago(50)})
    figures = ("circuit", "energy_kwh", "average_kw", "highest_average_kw", "peak_kw")
    assert [[row[name] for name in figures] for row in demand] == [
        ["the supply", 7.5, 8, 12, 24],
        ["garage", 1.5, 6, 6, 18],
    ]
    fairness = await alpha.run("site fairness", name="yard")
    assert (fairness["sessions"], fairness["alpha"]) == (2, 1)
    assert 0.5 < fairness["beta"] < 1
