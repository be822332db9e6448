"""`csms charger test`, beside a car that must not be put at risk."""

import asyncio
import json

import pytest

from csms.db.migrate import migrate, migrations_folder
from csms.db.pool import connect
from tests.support.provider import Provider, Refused
from tests.support.waiting import until

RESUMES = "resumes-after-reboot"


@pytest.fixture(autouse=True)
async def site(alpha):
    await alpha.yard(3, limit_amps=40)


async def results(alpha):
    async def ended():
        test = await alpha.run("charger test-result", id="CP0")
        return test["state"] != "running" and test

    return {step["step"]: step["result"] for step in (await until(ended, seconds=1800))["steps"]}


async def capabilities(alpha, charger):
    return {each["name"]: each["value"] for each in await alpha.run("charger steering", id=charger)}


async def begin(alpha, yard, *faults, version="1.6", **options):
    """CP0 and CP2 are alike."""
    for own in (faults, (), faults):
        await yard.connect(*own, version=version)
    await yard.plug_in(0)
    await yard.until(lambda: yard.drawn()[0])
    assert (await alpha.run("charger test", id="CP0", **options))["state"] == "running"
    await yard.plug_in(1)


@pytest.mark.slow
@pytest.mark.parametrize(("version", "more"), [("1.6", ()), ("2.0.1", ("only-register",)), ("2.1", ())])
async def test_a_sound_one_passes_for_its_whole_model_and_only_then_is_the_site_safe(alpha, yard, version, more):
    await begin(alpha, yard, RESUMES, *more, version=version)
    assert (await alpha.run("site check", name="yard"))["verdict"].startswith("Not ")
    passed = dict.fromkeys(("obeys", "pauses", "resumes", "schedule", "reboot"), "passed")
    assert await results(alpha) == passed | {"phases": "not shown"}
    await yard.draws(20, 20, 0)
    check = await alpha.run("site check", name="yard")
    assert {each["kind"]: each["chargers"] for each in check["findings"]}["untested"] == ["CP1"]
    assert (check["safe_without_server"], yard.most_amps <= 40) == (False, True)
    await yard.chargers[1].unplug()
    await alpha.run("charger retire", id="CP1")
    assert (await alpha.run("site check", name="yard"))["safe_without_server"]

    yard.chargers[2].hardware.firmware = "2.0"
    await yard.chargers[2].reboot()
    await until(lambda: alpha.column("charger list", "firmware"), ["1.0", "1.0", "2.0"])
    assert not (await alpha.run("site check", name="yard"))["safe_without_server"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("faults", "step", "capability", "value"),
    [
        (["ignores-profiles"], "obeys", "obeys", False),
        (["cannot-pause", RESUMES], "pauses", "pauses", False),
        (["first-period-only", RESUMES], "schedule", "takes_periods", False),
        (["ends-at-zero"], "pauses", "ends_at_zero", True),
        (["no-clock-after-reboot"], "reboot", "keeps_profiles", False),
        (["forgets-profiles", RESUMES], "reboot", "keeps_profiles", False),
    ],
)
async def test_a_fault_is_found_without_an_overload_and_holds_for_its_model(
    alpha, yard, faults, step, capability, value
):
    await alpha.run("charger set-steering", id="CP2", shows_schedule=False)
    await begin(alpha, yard, *faults)
    assert [name for name, result in (await results(alpha)).items() if result == "failed"] == [step]
    assert [(await capabilities(alpha, name))[capability] for name in ("CP0", "CP1", "CP2")] == [
        value,
        not value,
        value,
    ]
    assert yard.most_amps <= 40


@pytest.mark.slow
async def test_a_surge_on_resuming_is_found(alpha, yard):
    await begin(alpha, yard, "surges-on-resume", RESUMES)
    assert (await results(alpha))["resumes"] == "failed"
    assert not (await capabilities(alpha, "CP2"))["resumes_gently"]


@pytest.mark.slow
async def test_a_reset_that_ends_the_charge_shows_nothing_and_a_power_cut_does(alpha, yard):
    await begin(alpha, yard)
    assert (await results(alpha))["reboot"] == "not shown"
    assert not (await capabilities(alpha, "CP0"))["tested"]
    await yard.plug_in(0)
    await yard.until(lambda: yard.drawn()[0])
    await alpha.run("charger test", id="CP0", power_cut=True)
    await yard.until(
        lambda: alpha.db.fetchval("select doing->>'text' like 'Now switch its power off%' from charger_tests")
    )
    await yard.chargers[0].reboot()
    assert (await results(alpha))["reboot"] == "passed"
    assert (await capabilities(alpha, "CP0"))["tested"]


@pytest.mark.slow
@pytest.mark.parametrize(("wiring", "result"), [("L2,L3,L1", "passed"), ("L1,L2,L3", "failed")])
async def test_the_buildings_meter_shows_the_wiring(alpha, yard, stack, wiring, result):
    await alpha.run("charger set", id="CP0", wiring=wiring)
    key = (await alpha.run("meter set", site="yard", worst_amps=5, margin_amps=0))["key"]

    async def meter():
        while True:
            amps = [3, 3 + yard.drawn()[0], 3]
            async with alpha.http.post("/meter", json={"amps": amps}, headers={"Authorization": f"Bearer {key}"}):
                await asyncio.sleep(5)

    await yard.connect()
    stack.callback(asyncio.create_task(meter()).cancel)
    await yard.plug_in(0, phases=1)
    await yard.draws(32)
    await alpha.run("charger test", id="CP0", anyway=True)
    assert (await results(alpha))["phases"] == result


async def test_it_gives_way_to_an_ambulance(alpha, yard):
    await alpha.run("priority grant", token="T2", level="1")
    await begin(alpha, yard)
    await yard.passes(10)
    await yard.plug_in(2)
    await until(lambda: yard.drawn()[2], 32, seconds=15)
    assert set((await results(alpha)).values()) == {"not shown"}
    shown = (await alpha.run("charger test-result", id="CP0"))["steps"]
    assert {step["detail"] for step in shown} == {"an emergency vehicle has come"}
    assert await alpha.db.fetchval("select steps->0->'detail'->>'code' from charger_tests") == "test-emergency-arrived"
    with pytest.raises(Refused, match="an emergency vehicle is charging"):
        await alpha.run("charger test", id="CP0")


async def test_it_needs_a_car_and_room_and_says_when_it_was_interrupted(alpha, yard):
    await alpha.run("site set", name="yard", limit_amps=20)
    await yard.connect()
    with pytest.raises(Refused, match="plug a car into it"):
        await alpha.run("charger test", id="CP0")
    await yard.plug_in(0)
    with pytest.raises(Refused, match=r"draws 32 A .* only 20 A can be freed"):
        await alpha.run("charger test", id="CP0")
    await alpha.run("charger test", id="CP0", anyway=True)
    with pytest.raises(Refused, match="one test at a time"):
        await alpha.run("charger test", id="CP0", anyway=True)
    await alpha.restart()
    assert (await alpha.run("charger test-result", id="CP0"))["state"] == "interrupted"
    await yard.draws(20)


async def test_the_results_of_an_older_release_are_still_shown(new_database, clock, tmp_path):
    steps = [{"step": "obeys", "result": "passed", "detail": "it drew 16.0 A of 16 A"}]
    async with connect(url := await new_database("template0")) as db:
        older = [file.stem for file in migrations_folder().glob("*.sql") if file.stem < "0014"]
        await migrate(db, migrations_folder(), only=older)
        await db.execute("insert into chargers (ocpp_id, security_profile) values ('CP0', 0)")
        query = "insert into charger_tests values (1, 1, now(), null, 'Pausing it', $1::text::jsonb)"
        await db.execute(query, json.dumps(steps))
    provider = Provider("ALPHA", url, tmp_path / "upgraded", clock)
    await provider.start()
    try:
        test = await provider.run("charger test-result", id="CP0")
        assert await provider.db.fetchval("select doing from charger_tests") == "Pausing it"
    finally:
        await provider.stop()
    assert (test["state"], test["steps"]) == ("interrupted", steps)
