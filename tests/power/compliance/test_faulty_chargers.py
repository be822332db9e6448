"""Each way in which real firmware mishandles limits, beside a sound charger on the same fuse."""

import pytest

from tests.support.waiting import until

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
async def site(alpha):
    await alpha.yard(2, limit_amps=40, policy="equal")


@pytest.mark.parametrize(
    ("fault", "version", "detected"),
    [
        ("only-watts", "1.6", {"unit": "watts"}),
        ("only-watts", "2.1", {"unit": "watts"}),
        ("only-relative", "1.6", {"profile_kind": "relative"}),
        ("only-defaults", "1.6", {"steer_by": "default"}),
        ("default-skips-running", "1.6", {}),
        ("clock-behind", "2.0.1", {"keeps_time": False}),
        ("one-period-only", "1.6", {"takes_periods": False}),
        ("whole-amps-only", "1.6", {}),
    ],
)
async def test_its_limits_are_sent_in_the_format_that_it_takes(alpha, yard, fault, version, detected):
    await alpha.run("site set", name="yard", limit_amps=40.9)
    await yard.connect(fault, version=version)
    await yard.connect()
    await yard.plug_in(0)
    await yard.draws(32, 0)
    await yard.plug_in(1)
    await yard.draws(20, 20)
    assert yard.most_amps <= 40
    assert await yard.learnt() == {"verified": [1], **detected}


async def test_watts_are_for_the_phases_that_the_car_uses(alpha, yard):
    await alpha.run("site set", name="yard", limit_amps=20)
    await yard.connect("only-watts")
    await yard.plug_in(0, phases=1)
    await yard.draws(20)
    await yard.passes(60)
    await yard.chargers[0].unplug()
    await yard.plug_in(0, phases=3)
    await yard.draws(20)
    assert yard.most_amps == 20


async def test_the_operator_outranks_what_is_detected(alpha, yard):
    await alpha.run("site set", name="yard", limit_amps=20.75)
    await alpha.run("charger set-steering", id="CP0", tenths=True, unit="amps", profile_kind="relative")
    # On 1.6 the library's validator takes a fraction as a Decimal or a float, by who asked for its schema first.
    charger = await yard.connect(version="2.0.1")
    await yard.plug_in(0)
    await yard.draws(20.7)
    assert {profile.fields["charging_profile_kind"] for profile in charger.hardware.profiles.held} == {"Relative"}
    capabilities = await alpha.run("charger set-steering", id="CP0", forget=True)
    assert {capability["source"] for capability in capabilities} == {"usual"}
    await yard.draws(20)


async def test_a_value_that_its_validator_dislikes_is_sent_a_little_lower(alpha, yard):
    await alpha.run("site set", name="yard", limit_amps=16)
    await yard.connect("no-multiple-of-a-tenth")
    await yard.plug_in(0)
    await yard.draws(15)


async def test_a_stuck_limit_is_budgeted_for_until_the_operator_switches_to_the_default_profile(alpha, yard):
    stuck, _ = await yard.connect("profile-stuck", version="2.0.1"), await yard.connect()
    await yard.plug_in(0)
    await yard.draws(32, 0)
    await yard.plug_in(1)
    assert "Rejected, so it counts at 32 A" in await yard.alerted("charger-refuses")
    assert (yard.drawn(), yard.most_amps) == ([32, 8], 40)
    await alpha.run("charger set-steering", id="CP0", steer_by="default")
    await stuck.unplug()
    await yard.plug_in(0)
    await yard.draws(20, 20)
    await yard.until(yard.alerts, {})


async def test_one_that_cannot_pause_always_has_its_minimum_current_kept(alpha, yard):
    await alpha.run("site set", name="yard", limit_amps=32)
    await alpha.run("priority grant", token="T1", level="1")
    await yard.connect("cannot-pause")
    await yard.connect()
    await yard.plug_in(0)
    await yard.plug_in(1)
    await yard.until(yard.learnt, {"verified": [1], "pauses": False})
    await yard.draws(6, 26)
    assert "cannot-pause" in [finding["kind"] for finding in (await alpha.run("site check", name="yard"))["findings"]]


async def test_one_that_surges_on_resuming_is_then_given_room_for_it(yard):
    surging, _ = await yard.connect("surges-on-resume"), await yard.connect()
    await yard.plug_in(1)
    await yard.draws(0, 32)
    await yard.plug_in(0)
    await yard.until(yard.learnt, {"verified": [1], "resumes_gently": False})
    await surging.unplug()
    await yard.draws(0, 32)
    yard.most_amps = 0
    await yard.plug_in(0)
    await yard.draws(20, 20)
    assert yard.most_amps <= 40


async def test_one_that_obeys_nothing_counts_at_its_rating(yard):
    await yard.connect("ignores-profiles")
    await yard.connect()
    await yard.plug_in(0)
    await yard.plug_in(1)
    assert "counts at 32 A" in await yard.alerted("charger-disobeys")
    await yard.until(yard.learnt, {"verified": [1], "disobedient": [1], "unit": "amps", "profile_kind": "absolute"})
    await yard.draws(32, 8)
    assert await yard.explained(2) in [
        f"8 A: CP0 {does} and may still hold 32 A" for does in ("draws more than its limit", "has ignored its limits")
    ]


async def test_one_that_obeys_nothing_and_overloads_the_fuse_by_itself_is_stopped(alpha, yard):
    await alpha.run("site set", name="yard", limit_amps=20)
    charger = await yard.connect("ignores-profiles")
    await yard.plug_in(0)
    await yard.until(lambda: charger.connector().transaction, None)
    await until(lambda: alpha.db.fetchval("select true from alerts where condition = 'overload'"))


async def test_one_that_ignores_the_grid_operators_limit_is_stopped_after_two_minutes(alpha, yard):
    charger = await yard.connect("ignores-profiles")
    await yard.plug_in(0)
    await alpha.run("site cap", name="yard", kw=23)
    await yard.passes(150)
    await alpha.run("site cap", name="yard", kw=4.2)
    await yard.passes(100)
    assert charger.connector().transaction
    await yard.passes(30)
    await yard.until(lambda: charger.connector().transaction, None)


async def test_a_car_that_fell_asleep_keeps_an_offer_and_raises_an_alert(alpha, yard):
    charger = await yard.connect("car-sleeps")
    await yard.plug_in(0)
    await yard.draws(32)
    await yard.passes(20)
    await alpha.run("site set", name="yard", limit_amps=0)
    await yard.draws(0)
    await yard.passes(20)
    await alpha.run("site set", name="yard", limit_amps=40)
    assert "plugging in again" in await yard.alerted("car-asleep")
    assert charger.connector().offered_amps >= 6
    assert await alpha.db.fetchval("select count(*) from events where kind = 'session.finished'") == 0


async def test_a_car_that_must_not_be_paused_keeps_its_turn(alpha, yard):
    await alpha.run("site set", name="yard", limit_amps=10, turn_minutes=5)
    await alpha.run("charger set-steering", id="CP0", never_pause=True)
    await yard.connect("car-sleeps")
    await yard.connect()
    await yard.plug_in(0)
    await yard.plug_in(1)
    await yard.passes(12 * 60)
    assert yard.drawn() == [10, 0]


async def test_one_that_forgets_gets_its_default_again_and_counts_at_its_rating_while_away(alpha, yard):
    forgetful, _ = await yard.connect("forgets-profiles"), await yard.connect()
    await yard.until(yard.learnt, {"verified": [1]})
    await forgetful.reboot()
    await yard.until(yard.learnt, {"verified": [1], "keeps_profiles": False})
    await until(lambda: forgetful.hardware.limit_now(1), 0)
    forgetful.go_offline()
    await yard.plug_in(1)
    await yard.draws(0, 8)
    assert await yard.explained(1) == "8 A: CP0 is offline and forgets its limits and may still hold 32 A"


async def test_flash_memory_is_spared(alpha, wire, clock):
    await alpha.run("site set", name="yard", offline_sharing=False)  # or its default would follow the limit
    charger = await wire()
    await charger.start("T0")
    await until(lambda: charger.limit, 32)
    await alpha.run("site set", name="yard", limit_amps=10)
    await until(lambda: charger.limit == 10)
    await clock.jump(11)
    await alpha.run("site set", name="yard", limit_amps=11)
    await until(lambda: charger.limit == 11)
    for amps in (12, 13):
        await alpha.run("site set", name="yard", limit_amps=amps)
        await alpha.run("status")
    await clock.jump(11)
    await until(lambda: charger.limit == 13)
    await clock.jump(3600)
    await alpha.run("status")
    assert (charger.limits()[-4:], charger.limits("TxDefaultProfile")) == ([32, 10, 11, 13], [0])


async def test_readings_from_a_queue_are_not_held_against_the_limit_that_came_after_them(alpha, yard, wire, clock):
    charger = await wire()
    await charger.start("T0")
    await yard.until(lambda: charger.limit, 32)
    await charger.drop()
    taken = clock.stamp()
    await yard.passes(30)
    await charger.connect(boot=False)
    await charger.call("StatusNotification", {"connectorId": 1, "status": "Available", "errorCode": "NoError"})
    await until(lambda: alpha.column("status", "cars"), [[]])
    await charger.report(1100, amps=32, at=taken)
    (site,) = await alpha.run("status")
    assert site["allotted_amps"] == 0


async def test_a_charger_that_is_offline_with_no_more_than_its_share_is_not_blamed(alpha, yard):
    for number in (0, 1):
        await yard.connect()
        await yard.plug_in(number)
    await yard.draws(20, 20)
    await yard.passes(8)
    yard.chargers[0].go_offline()
    await yard.until(lambda: alpha.column("status", "online"), [1])
    assert await yard.explained(2) == "20 A: its share of the 40 A of the supply"
