"""The record of each emergency vehicle's visit, against what simulated cars and chargers did."""

import csv
import json
from datetime import datetime, timedelta

import pytest

from csms.db.migrate import migrate, migrations_folder
from csms.db.pool import connect
from csms.maintenance.retention.service import remove_old
from csms.power.priority_record.visits import store_timings
from csms.settings import Settings
from tests.support.clients.terminal import Terminal
from tests.support.clients.visitor import Visitor
from tests.support.provider import Provider
from tests.support.waiting import until


async def the_visit(provider):
    await provider.clock.sleep(1)  # the controller writes a moment after its step
    (visit,) = await provider.run("priority visits")
    return visit


def delays(visit):
    return [(each["kind"], each["by"], each["most_amps"]) for each in visit["delays"]]


def causes(delay):
    return [cause["text"] for cause in delay["causes"]]


@pytest.fixture
async def staff_are_offline(alpha, yard):
    """T1 is an ambulance, and an offline charger holds all of the site's current."""
    await alpha.yard(2, limit_amps=32, policy="equal", timezone="Europe/Oslo")
    await alpha.run("priority grant", token="T1", level=1)
    staff, _ = await yard.connect(), await yard.connect(version="2.0.1")
    await yard.plug_in(0)
    await yard.draws(32, 0)
    staff.go_offline()
    await yard.passes(2)
    return staff


async def seconds_until_it_draws(yard, clock, since):
    await until(lambda: yard.drawn()[1] == 32)
    return pytest.approx(clock.monotonic() - since, abs=2)


async def test_a_wait_is_on_record_with_its_causes_in_every_form(alpha, yard, clock, staff_are_offline, stack, folder):
    arrived = clock.monotonic()
    await yard.plug_in(1)
    await yard.passes(90)
    assert (await the_visit(alpha))["first_current"] == "not yet"
    await staff_are_offline.go_online()
    waited = await seconds_until_it_draws(yard, clock, arrived)
    await yard.passes(60)
    await yard.chargers[1].unplug()

    visit = await the_visit(alpha)
    assert (visit["first_current_seconds"], visit["full_current_seconds"]) == (waited, waited)
    assert (visit["first_current_by"], visit["level_came_late"], visit["reported_at"]) == ("limit", False, None)
    assert 0 <= visit["first_drawn_seconds"] - visit["first_current_seconds"] <= 11
    (wait,) = visit["delays"]
    assert (wait["kind"], wait["seconds"]) == ("wait", waited)
    assert "CP0 is offline" in causes(wait)[0] and causes(wait)[1:] == ["other chargers have to come down first"]
    (alert,) = await alpha.run("alert list", all=True, search="emergency-short")
    assert alert["cleared_at"] and "CP0 is offline" in alert["text"]

    csms = Terminal(alpha)
    assert "no current for 1 min 3" in await csms("priority log")
    assert "CP0 is offline" in await csms("priority report --site yard")
    report = await csms.json("priority report")
    assert (report["visits"], report["totals"]["longest_to_first_current_seconds"]) == ([visit], waited)
    (row,) = csv.DictReader((await csms("priority visits --csv")).splitlines())
    assert row["first_current"].startswith("1 min 3") and "CP0 is offline" in row["cause"]
    await csms(f"priority print --out {folder}/report.html")
    assert "Europe/Oslo" in (folder / "report.html").read_text()

    await alpha.run("user add", name="keeper", role="operator", site=["yard"])
    stack.push_async_callback((visitor := Visitor(alpha)).http.close)
    await visitor.get((await alpha.run("user link", name="keeper"))["link"])
    (printing,) = [link for link in (await visitor.get("/emergency-visits")).links if "priority.print" in link]
    assert "CP0 is offline" in (await visitor.get(printing)).text


async def test_a_wait_goes_on_across_a_restart_and_the_gap_is_judged_by_the_meter(
    alpha, yard, clock, staff_are_offline
):
    arrived = clock.monotonic()
    await yard.plug_in(1)
    await yard.passes(40)
    await alpha.stop()
    await yard.passes(60)
    await alpha.start()
    await yard.passes(30)
    await staff_are_offline.go_online()
    waited = await seconds_until_it_draws(yard, clock, arrived)
    await yard.passes(1)
    visit = await the_visit(alpha)
    assert (visit["first_current_seconds"], visit["first_current"][:7]) == (waited, "within ")
    assert delays(visit) == [("wait", "limit", 0), ("wait", "meter", 0), ("wait", "limit", 0)]
    assert "the server is down" in causes(visit["delays"][1])[0]
    assert sum(each["seconds"] for each in visit["delays"]) == waited


@pytest.mark.parametrize("change", ["restart", "hand-over"])
async def test_a_new_controller_invents_no_wait(alpha, yard, change):
    await alpha.yard(limit_amps=32)
    await alpha.run("priority grant", token="T0", level=2)
    await yard.connect()
    await yard.plug_in(0)
    await yard.passes(60)
    if change == "restart":
        await alpha.restart()
    else:
        await alpha.db.execute("update sites set lease = nextval('leases')")
        await alpha.run("site set", name="yard", address="Quay 1")
    await yard.passes(60)
    await yard.chargers[0].unplug()
    visit = await the_visit(alpha)
    assert visit["full_current_seconds"] < 2
    assert [each for each in visit["delays"] if each["kind"] != "unknown" or each["seconds"] > 12] == []


async def test_a_level_that_comes_late_or_ends_early_is_shown(alpha, yard, clock):
    await alpha.yard(2, limit_amps=32, policy="fcfs")
    await yard.connect(), await yard.connect()
    await yard.plug_in(0)
    await yard.draws(32, 0)
    arrived = clock.monotonic()
    await yard.plug_in(1)
    await yard.passes(100)
    assert await alpha.run("priority visits") == []
    await alpha.run("priority grant", token="T1", level=3)
    waited = await seconds_until_it_draws(yard, clock, arrived)
    await yard.passes(30)
    await alpha.run("priority revoke", token="T1")
    await yard.passes(60)
    await yard.chargers[1].unplug()
    visit = await the_visit(alpha)
    assert (visit["level"], visit["level_came_late"], visit["first_current_seconds"]) == ("3", True, waited)
    assert delays(visit) == [("wait", "limit", 0), ("no-level", None, None)]
    assert causes(visit["delays"][0])[0].startswith("it had no emergency level yet: ")
    assert visit["delays"][1]["seconds"] == pytest.approx(60, abs=2)


@pytest.mark.parametrize(
    ("car_amps", "full", "expected"), [(32, "never", [("shortfall", "limit", 20)]), (10, "", None)]
)
async def test_full_current_is_the_rating_or_all_that_the_car_takes(alpha, yard, car_amps, full, expected):
    await alpha.yard(limit_amps=20)
    await alpha.run("priority grant", token="T0", level=1)
    await yard.connect()
    await yard.plug_in(0, max_amps=car_amps)
    await yard.passes(120)
    await yard.chargers[0].unplug()
    visit = await the_visit(alpha)
    if expected:
        assert (visit["full_current"], delays(visit)) == (full, expected)
    else:
        assert visit["full_current_seconds"] == visit["first_current_seconds"] < 2
        assert visit["delays"] == []


@pytest.mark.parametrize("site", [{}, {"limit_amps": 10, "mode": "observe"}], ids=["no limit", "observed"])
async def test_where_we_set_no_limits_the_meter_tells(alpha, yard, simulated, stack, site):
    await alpha.yard(**site)
    await alpha.run("priority grant", token="T0", level=1)
    yard.chargers.append(charger := simulated(meter_seconds=10))
    await stack.enter_async_context(charger.connected())
    await yard.plug_in(0, max_amps=16, follow_seconds=45)
    await yard.passes(120)
    await charger.unplug()
    visit = await the_visit(alpha)
    assert 45 <= visit["first_current_seconds"] == visit["full_current_seconds"] <= 56
    assert (visit["first_current"][:7], visit["full_current_by"]) == ("within ", "meter")
    assert delays(visit) == [("wait", "meter", 0)]


@pytest.mark.parametrize("grant_has_ended", [False, True])
async def test_a_visit_that_is_reported_later_is_judged_by_its_readings(alpha, wire, clock, version, grant_has_ended):
    await alpha.yard(limit_amps=32)
    await alpha.run("priority grant", token="T0", level=1, valid_until=clock.stamp(-90 if grant_has_ended else -900))
    await clock.jump(7200)
    charger = await wire(version=version)
    await charger.start("T0", at=clock.stamp(100))
    for minutes, wh, amps in [(5, 1000, 0), (10, 1345, 6), (15, 1691, 6), (20, 3531, 32)]:
        await charger.report(wh, amps, at=clock.stamp(100 - minutes))
    await charger.stop(5371, at=clock.stamp(75))
    await charger.start("T0", at=clock.stamp(70))
    await charger.stop(4000, at=clock.stamp(60))
    await clock.sleep(61)

    metered, bare = await alpha.run("priority visits")
    assert (metered["first_current"], metered["full_current"]) == ("within 10 min, by meter", "within 20 min, by meter")
    assert delays(metered) == [("wait", "meter", 0), ("shortfall", "meter", 6)]
    assert [round(each["seconds"]) for each in metered["delays"]] == [300, 600]
    assert metered["reported_at"] and metered["cause"] == "the charger had no contact with the server"
    assert [bare[name] for name in ("first_current", "first_current_seconds", "full_current")] == [
        "unknown",
        None,
        "unknown",
    ]
    assert delays(bare) == [("unknown", None, None)]


@pytest.mark.parametrize("minutes_behind", [60, -2])
async def test_a_wrong_clock_changes_no_time(alpha, wire, clock, minutes_behind):
    await alpha.yard(limit_amps=20)
    await alpha.run("priority grant", token="T0", level=1)
    charger = await wire()
    await clock.sleep(10)
    arrived_at = clock.now()
    await charger.start("T0", at=clock.stamp(minutes_behind))
    await clock.sleep(100)
    await charger.stop(1383, at=clock.stamp(minutes_behind))
    visit = await the_visit(alpha)
    assert abs(datetime.fromisoformat(visit["arrived_at"]) - arrived_at) < timedelta(seconds=1)
    assert (delays(visit), round(visit["delays"][0]["seconds"])) == ([("shortfall", "limit", 20)], 100)


async def test_a_guests_visit_is_recorded_and_an_ordinary_one_is_not(alpha, new_stranger, wire, clock):
    await alpha.yard(2, limit_amps=64)
    gamma = await new_stranger(trust_priority=True)
    await alpha.run("priority grant", token="T1", level="6.1")
    guest, ordinary = await wire("CP0"), await wire("CP1")
    await clock.sleep(10)
    await guest.start(gamma.card(), at=clock.stamp())
    await ordinary.start("T1", at=clock.stamp())
    await clock.sleep(20)
    visit = await the_visit(alpha)
    assert (visit["token"], visit["provider"], visit["full_current"]) == ("U1", "GAMMA", "under 1 s, by limit")
    assert visit["energy_wh"] is None
    assert await alpha.db.fetchval("select array_agg(distinct session_id) from emergency_offers") == [visit["session"]]


async def test_a_visit_outlasts_its_readings_is_exported_and_erased_and_goes_with_the_audit_log(alpha, wire, clock):
    await alpha.yard()
    await alpha.run("priority grant", token="T0", level=1)
    charger = await wire()
    await charger.start("T0", at=clock.stamp(30))
    for minute in range(1, 30):
        await charger.report(1000 + 367 * max(0, minute - 3), at=clock.stamp(30 - minute))
    await charger.stop(10909)
    await alpha.run("token block", id="T0")
    await charger.authorize("T0")
    visit = await the_visit(alpha)
    assert visit["first_current"] == "within 4 min, by meter"

    await clock.jump(3700)
    assert not await store_timings(alpha.db, clock.now())
    assert (await remove_old(alpha.db, Settings(), clock.now() + timedelta(days=401)))["readings"] > 20
    assert await the_visit(alpha) == visit
    exported = json.loads(await alpha.download("driver export", name="Driver 0"))
    assert exported["emergency_visits"][0]["timing"]["first_current"] == visit["first_current"]
    assert [refusal["cause"] for refusal in exported["refusals"]] == ["its token is blocked"]

    await alpha.run("driver erase", name="Driver 0")
    report = await alpha.run("priority report")
    assert (report["visits"], report["refusals"][0]["token"]) == ([visit | {"token": "erased"}], "erased")
    await remove_old(alpha.db, Settings(), clock.now() + timedelta(days=3661))
    assert await alpha.run("priority visits") == []


async def test_a_limit_that_changes_all_the_time_makes_few_rows(alpha, wire, clock, monkeypatch):
    monkeypatch.setattr("csms.power.priority_record.offers._MAX_DETAILED", 6)
    await alpha.yard(limit_amps=20)
    await alpha.run("priority grant", token="T0", level=1)
    charger = await wire()
    await clock.sleep(10)
    await charger.start("T0", at=clock.stamp())
    for amps in [*range(19, 9, -1), 40]:
        await clock.sleep(8)
        await alpha.run("site set", name="yard", limit_amps=amps)
    await clock.sleep(15)
    visit = await the_visit(alpha)
    assert [(each["kind"], each["least_amps"], each["most_amps"]) for each in visit["delays"]] == [
        ("shortfall", 10, 20)
    ]
    assert visit["full_current_seconds"] == pytest.approx(88, abs=2)
    assert await alpha.db.fetchval("select count(*) from emergency_offers") <= 8


async def test_an_upgrade_keeps_old_alerts_and_visits_and_says_what_was_not_recorded(new_database, clock, tmp_path):
    async with connect(url := await new_database("template0")) as db:
        await migrate(db, migrations_folder(), only=[file.stem for file in migrations_folder().glob("000[1-6]_*.sql")])
        await db.execute(
            """insert into alerts (condition, subject, details, opened_at, cleared_at)
               values ('emergency-short', 'BAY', '{"text": "its last"}', '2026-03-10', '2026-03-11');
               insert into chargers (ocpp_id, security_profile) values ('BAY', 0);
               insert into evses (charger_id, number, max_amps) values (1, 1, 32);
               insert into sessions (charger_id, transaction_id, opening, closing, occupies, priority, energy_wh,
                                     started_at, received_at, ended_at, end_received_at)
               select 1, level, level, level, false, level, 5, '2026-03-10', '2026-03-10', '2026-03-11', '2026-03-11'
               from unnest(array['2', '6.1']) level"""
        )
    provider = Provider("ALPHA", url, tmp_path / "upgraded", clock)
    await provider.start()
    try:
        report, alert = await provider.run("priority report"), await provider.run("alert show", id=1)
    finally:
        await provider.stop()
    assert [(each["level"], each["first_current"]) for each in report["visits"]] == [("2", "unknown")]
    assert report["recorded_since"]
    assert alert["history"] == [{"since": None, "until": alert["cleared_at"], "text": "its last"}]
