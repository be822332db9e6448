"""With default settings, on chargers that behave as real firmware does."""

import pytest

from chargepoint_sim.car import Car
from tests.support.provider import PASSWORD, Refused, upload
from tests.support.waiting import until


async def findings(alpha):
    return {each["kind"]: each["chargers"] for each in (await alpha.run("site check", name="yard"))["findings"]}


async def steering(alpha, charger, name):
    (capability,) = [
        capability for capability in await alpha.run("charger steering", id=charger) if capability["name"] == name
    ]
    return capability["value"], capability["source"]


async def test_a_site_with_a_limit_asks_for_the_readings_that_it_needs(alpha, wire, version, clock):
    await alpha.yard()
    charger = await wire(version=version)
    await clock.sleep(30)
    assert charger.calls == []
    await alpha.run("site set", name="yard", limit_amps=32)
    await clock.sleep(30)

    def asked():
        if version == "1.6":
            return {call["key"]: call["value"] for call in charger.sent("ChangeConfiguration")}
        settings = [each for call in charger.sent("SetVariables") for each in call["setVariableData"]]
        return {each["variable"]["name"]: each["attributeValue"] for each in settings}

    needed, register = (
        "Energy.Active.Import.Register,Current.Import,Power.Active.Import",
        "Energy.Active.Import.Register",
    )
    old = {"MeterValueSampleInterval": "10", "MeterValuesSampledData": needed}
    new = {"TxUpdatedInterval": "10", "TxUpdatedMeasurands": needed}
    new |= {"TxStartedMeasurands": register, "TxEndedMeasurands": register}
    assert asked().items() >= (old if version == "1.6" else new).items()
    charger.calls.clear()
    await charger.drop()
    await charger.connect(boot=False)
    await clock.sleep(30)
    assert not asked().keys() & {*old, *new}
    await alpha.run("site set", name="yard", meter_seconds=0, measurands="")
    await charger.connect()
    await clock.sleep(30)
    assert not asked().keys() & {*old, *new}


async def test_one_that_ignores_limits_is_caught_by_its_register_alone(alpha, yard):
    await alpha.yard(2, limit_amps=40)
    await yard.connect("ignores-profiles", "only-register")
    await yard.connect("only-register")
    await yard.plug_in(1)
    await yard.plug_in(0)
    await yard.passes(60)
    yard.most_amps = 0
    await yard.passes(600)
    assert (yard.drawn(), yard.most_amps) == ([32, 8], 40)
    assert "disobedient" not in await yard.learnt("CP1")


async def test_a_schedule_with_no_limit_proves_nothing_and_a_lost_link_then_overloads_nothing(alpha, yard):
    await alpha.yard(2, limit_amps=40)
    first = await yard.connect("no-clock-after-reboot")
    await yard.connect()
    check = await alpha.run("site check", name="yard")
    assert (await findings(alpha))["forgets-profiles"] == (await findings(alpha))["unverified-default"] == ["CP0"]
    assert not check["safe_without_server"]
    await yard.plug_in(0)
    await yard.plug_in(1)
    await yard.draws(20, 20)
    first.go_offline()
    await yard.passes(10)
    await first.reboot()
    await yard.draws(32, 8)
    assert yard.most_amps == 40


@pytest.mark.parametrize("server_restarts", [False, True])
@pytest.mark.parametrize("reports", [(), ("only-register",)])
async def test_what_one_drew_with_no_server_is_detected_for_its_whole_model(alpha, yard, reports, server_restarts):
    await alpha.yard(3, limit_amps=32)
    for name in ("CP0", "CP1"):
        await alpha.run("charger set-steering", id=name, shows_schedule=False)
        await yard.connect("no-clock-after-reboot", *reports)
    await yard.connect(*reports)
    for number in range(3):
        await yard.plug_in(number)
    await yard.passes(60)
    yard.chargers[0].go_offline()
    if server_restarts:
        await alpha.stop()
    await yard.chargers[0].reboot()
    await yard.passes(120)
    if server_restarts:
        await alpha.start()
    await yard.chargers[0].go_online()
    await yard.passes(60)
    found = [await steering(alpha, f"CP{number}", "keeps_profiles") for number in range(3)]
    assert found == [(False, "learnt"), (False, "model"), (True, "usual")]
    assert (await alpha.run("site check", name="yard"))["verdict"].startswith("Not safe. With no server, L1")
    await alpha.run("charger set-steering", id="CP0", forget=True)
    assert await steering(alpha, "CP1", "keeps_profiles") == (True, "usual")


@pytest.mark.parametrize("sees_cars", [False, True])
async def test_cars_are_taken_off_a_meters_reading_only_once_it_has_moved_with_them(alpha, yard, sees_cars):
    await alpha.yard(2, limit_amps=63)
    key = (await alpha.run("meter set", site="yard", worst_amps=45))["key"]

    async def meter_runs(seconds):
        for _ in range(seconds // 3):
            amps = [30 + sum(yard.drawn()) * sees_cars] * 3
            async with alpha.http.post("/meter", json={"amps": amps}, headers={"Authorization": f"Bearer {key}"}):
                await yard.passes(3)

    for _ in range(2):
        await yard.connect()
    for number in range(2):
        await yard.plug_in(number)
    assert (await findings(alpha))["unverified-meter"] == ["CP0", "CP1"]
    await meter_runs(420)
    assert (sum(yard.drawn()), yard.most_amps) == (31, 31)
    found = await findings(alpha)
    assert (found.get("unverified-meter"), found.get("unseen-by-meter")) == (
        None,
        None if sees_cars else ["CP0", "CP1"],
    )
    if sees_cars:
        await alpha.restart()
        await until(lambda: alpha.column("status", "online"), [2])
        assert "unverified-meter" not in await findings(alpha)
        await alpha.run("meter set", site="yard", worst_amps=45)
        assert "unverified-meter" in await findings(alpha)


@pytest.mark.parametrize("faults", [(), ("ignores-number-of-phases",)])
@pytest.mark.parametrize(("site_phases", "car_phases"), [(1, 1), (3, 1), (3, 3)])
async def test_a_car_starts_on_16_amps_in_watts(alpha, yard, faults, site_phases, car_phases):
    await alpha.yard(limit_amps=16, phases=site_phases)
    await yard.connect("only-watts", *faults)
    await yard.plug_in(0, phases=car_phases)
    if faults and car_phases == 3:  # nothing is both safe and enough, so the operator has to say what it does
        await yard.passes(60)
        assert "has not begun to charge" in await yard.explained(1)
        await alpha.run("charger set-steering", id="CP0", unit="watts-all-phases")
    await yard.draws(16)
    await yard.passes(60)
    assert yard.most_amps == 16


async def test_a_car_that_starts_late_on_16_amps_in_watts_still_has_an_offer(alpha, yard):
    await alpha.yard(limit_amps=16)
    charger = await yard.connect("only-watts")
    await yard.plug_in(0, soc_percent=100)
    await yard.passes(120)
    assert "has not begun to charge" in await yard.explained(1)
    assert charger.connector().offered_amps >= 6


async def test_one_that_ends_the_charge_at_0_amps_gets_current_by_the_third_try_and_its_twin_at_once(alpha, yard):
    await alpha.yard(3, limit_amps=32)
    await yard.connect()
    touchy = await yard.connect("ends-at-zero")
    await yard.connect("ends-at-zero")
    await yard.plug_in(0)
    await yard.draws(32, 0, 0)
    for _ in range(2):
        await yard.plug_in(1)
        await yard.passes(15)
        assert touchy.connector().transaction is None
        await touchy.unplug()
    await yard.plug_in(1)
    await yard.passes(60)
    await yard.plug_in(2)
    await yard.passes(60)
    assert min(yard.drawn()) >= 10
    assert yard.most_amps == 32


async def test_with_no_server_a_new_car_gets_its_share(alpha, yard, clock):
    await alpha.yard(2, limit_amps=32)
    for _ in range(2):
        await yard.connect()
    check = await alpha.run("site check", name="yard")
    assert check["new_cars"] == [{"amps": 16, "hours_a_day": 24, "longest_wait_hours": 0, "chargers": ["CP0", "CP1"]}]
    await alpha.stop()
    await clock.jump(72 * 60)
    await yard.plug_in(0)
    await yard.plug_in(1)
    assert yard.drawn() == [16, 16]


@pytest.mark.parametrize("version", ["1.6", "2.1"])
async def test_turns_with_no_server_go_on_for_weeks(alpha, yard, clock, version):
    await alpha.yard(3, limit_amps=6)
    for _ in range(3):
        await yard.connect(version=version)
    await yard.plug_in(0, battery_kwh=1e6)
    await yard.draws(6, 0, 0)
    (told,) = (await alpha.run("site check", name="yard"))["new_cars"]
    assert (told["amps"], told["hours_a_day"], told["longest_wait_hours"]) == (6, 7.9, 4)
    await alpha.stop()
    await clock.jump(20 * 86_400)
    for number in (1, 2):
        await yard.plug_in(number, battery_kwh=1e6)
    hours = [0] * 3
    for _ in range(24 * 6):
        await clock.jump(600)
        hours = [so_far + amps / 36 for so_far, amps in zip(hours, yard.drawn(), strict=True)]
    assert (min(hours) > 5.9, yard.most_amps) == (True, 6)


async def test_one_that_takes_no_recurring_profile_has_its_turns_for_two_days(alpha, yard, clock):
    await alpha.yard(2, limit_amps=6)
    await yard.connect()
    plain = await yard.connect("no-recurring")
    await yard.until(lambda: steering(alpha, "CP1", "takes_recurring"), (False, "learnt"))
    await alpha.stop()
    limits = []
    for _ in range(4 * 24):
        await clock.jump(3600)
        limits.append(plain.hardware.limit_now(1))
    assert (6 in limits[:24], any(limits[48:])) == (True, False)


@pytest.fixture
async def hospital(alpha, yard):
    """An empty bay, and two staff cars that have all the rest."""
    await alpha.yard(3, limit_amps=32)
    await alpha.run("priority grant", token="T0", level="1")
    await alpha.run("group add", name="ambulances")
    await alpha.run("bay add", charger="CP0", group=["ambulances"])
    for _ in range(3):
        await yard.connect()
    await yard.plug_in(1)
    await yard.plug_in(2)
    await yard.draws(0, 13, 13)


@pytest.mark.parametrize("failing", ["staff", "bay", "server"])
async def test_an_ambulance_has_6_amps_at_once_and_all_within_5_minutes(alpha, yard, hospital, failing):
    await yard.passes(600)
    assert yard.drawn() == [0, 13, 13]
    for number in {"staff": (1, 2), "bay": (0,), "server": ()}[failing]:
        yard.chargers[number].go_offline()
    if failing == "server":
        await alpha.stop()
    await yard.passes(1)
    assert await yard.chargers[0].plug_in(Car(follow_seconds=0), "T0") == "Accepted"
    assert yard.drawn()[0] == 6
    await yard.passes(300)
    assert (yard.drawn(), yard.most_amps) == ([32, 0, 0], 32)


async def test_a_bay_that_is_in_nobodys_way_is_sent_nothing(alpha, yard, hospital):
    for number in (1, 2):
        await yard.chargers[number].unplug()
    bay = yard.chargers[0].hardware
    await yard.until(lambda: bay.profiles.held[0].limits, [32])
    (held,) = bay.profiles.held
    await yard.passes(600)
    assert bay.profiles.held[0] is held


async def test_an_ordinary_bay_holds_nothing(alpha, yard, hospital):
    await alpha.run("bay add", charger="CP0", group=["ambulances"], ordinary=True)
    await yard.draws(0, 16, 16)


async def test_guarantees_that_do_not_fit_are_refused_and_a_lower_limit_is_not(alpha):
    await alpha.yard(3, limit_amps=32, reserve_amps=10)
    await alpha.run("group add", name="ambulances")
    await alpha.run("charger set", id="CP0", guaranteed_amps=16)
    await alpha.run("bay add", charger="CP1", group=["ambulances"])
    too_much = "28 A would be held at all times on the supply, and at worst it has 22 A"
    with pytest.raises(Refused, match=f"{too_much}.*--ordinary"):
        await alpha.run("bay add", charger="CP2", group=["ambulances"])
    with pytest.raises(Refused, match=too_much):
        await alpha.run("charger set", id="CP2", guaranteed_amps=6)
    with pytest.raises(Refused, match=too_much):
        await alpha.run("charger add", id="CP3", site="yard", guaranteed_amps=6)
    with pytest.raises(Refused, match=too_much):
        await alpha.run("charger import", file=upload(f"id,site,password,guaranteed amps\nCP3,yard,{PASSWORD},6"))
    await alpha.run("circuit add", name="shed", site="yard", limit_amps=13)
    with pytest.raises(Refused, match="16 A would be held at all times on shed"):
        await alpha.run("charger set", id="CP0", circuit="shed")
    assert await alpha.column("bay list", "charger") == ["CP1"]
    assert (await alpha.run("site set", name="yard", limit_amps=16))["limit_amps"] == 16


async def test_a_fleet_that_keeps_no_lists_is_one_alert(alpha, wire):
    await alpha.yard(7, limit_amps=63)
    for number in range(7):
        await wire(f"CP{number}")
    await until(lambda: alpha.column("alert list", "subject"), ["yard"])
    assert len((await findings(alpha))["no-offline-authorization"]) == 7
