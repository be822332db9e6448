import json
import re
import subprocess
from pathlib import Path

import pytest

from chargepoint_sim.car import Car
from chargepoint_sim.profiles import Profile, Profiles
from tests.support.processes import BIN, one_line
from tests.support.provider import PASSWORD, upload
from tests.support.virtual_time import outside

OUTAGE = (Path(__file__).parents[2] / "docs/outage.toml").read_text()


def test_a_car_follows_late_keeps_to_its_own_limit_and_stops_when_full():
    car = Car(battery_kwh=10, soc_percent=0, max_amps=16, phases=1, follow_seconds=5)
    car.offer(32, 0)
    assert (car.advance(4), car.amps) == (0, 0)
    assert (car.advance(3605), car.amps) == (pytest.approx(16 * 230), 16)
    car.offer(5, 3605)
    assert (car.advance(3700), car.amps) == (pytest.approx(16 * 230 * 5 / 3600), 0)
    car.offer(32, 3700)
    car.advance(99_999)
    assert (car.soc_percent, car.amps) == (100, 0)


def profile(profile_id, purpose, *periods, unit="A", stack_level=0, **schedule):
    steps = [{"start_period": start, "limit": limit} for start, limit in periods]
    fields = {"charging_profile_purpose": purpose, "stack_level": stack_level, "charging_profile_kind": "Relative"}
    return Profile(
        profile_id,
        1,
        fields | {"charging_schedule": {"charging_rate_unit": unit, "charging_schedule_period": steps, **schedule}},
    )


def test_profiles_combine_as_ocpp_says():
    profiles = Profiles()

    def limits():
        return [profiles.limit(1, time, 0, 3, 32) for time in (0, 100, 200)]

    assert limits() == [32] * 3
    profiles.install(profile(1, "TxDefaultProfile", (0, 6)))
    profiles.install(profile(2, "TxProfile", (0, 20), (100, 10), duration=200))
    assert limits() == [20, 10, 6]
    profiles.install(profile(3, "ChargePointMaxProfile", (0, 16 * 690), unit="W"))
    profiles.install(profile(4, "TxDefaultProfile", (0, 8), stack_level=1))
    assert limits() == [16, 10, 8]
    assert [profiles.clear(purpose="TxDefaultProfile"), profiles.clear(profile_id=1)] == [True, False]
    assert limits() == [16, 10, 16]


@pytest.mark.slow
async def test_the_command(alpha):
    await alpha.yard()

    def run(*flags):
        return simulate("run", alpha.ocpp_url + "CP0", "--ocpp", "2.1", "--json", *flags)

    done = await run("--password", PASSWORD, "--token", "T0", "--stay", "2", "--follow-seconds", "0")
    assert json.loads(done.stdout)["energy_wh"] == (await alpha.session())["energy_wh"] > 0
    assert "HTTP 401" in one_line(await run("--password", "wrong"), 1)
    assert "the token is refused: Invalid" in one_line(await run("--password", PASSWORD, "--token", "T9"), 1)


@pytest.mark.slow
async def test_a_fleet(alpha):
    await alpha.yard(0)
    await alpha.run("token add", id="T0")
    flags = "fleet", alpha.ocpp_url, "--count", "30", "--password", PASSWORD, "--token", "T0"
    await alpha.run("charger import", file=upload((await simulate(*flags, "--print-csv")).stdout))
    done = await simulate(
        *flags, "--connectors", "2", "--meter-seconds", "0.2", "--follow-seconds", "0", "--stay", "8", "--json"
    )
    energies = await alpha.column("session list", "energy_wh")
    assert (len(energies), sum(energies)) == (60, json.loads(done.stdout)["energy_wh"])


@pytest.mark.slow
@pytest.mark.real_date
async def test_the_scenario_in_the_docs(alpha, tmp_path):
    await alpha.run("token add", id="04A1B2C3")
    await alpha.run(
        "charger import", file=upload("id,password\nSIM1,only-for-the-simulator\nSIM2,only-for-the-simulator")
    )
    quicker = re.sub(r"(?m)^(at|seconds) = (\d+)", lambda m: f"{m[1]} = {int(m[2]) / 2}", OUTAGE)
    (tmp_path / "outage.toml").write_text(quicker)
    assert ", offline" in (await simulate("scenario", alpha.ocpp_url, tmp_path / "outage.toml")).stdout
    assert [(s["state"], s["flags"]) for s in await alpha.run("session list")] == [("ended", [])] * 3
    (tmp_path / "outage.toml").write_text(quicker.replace("connector = 2", "connector = 3"))
    assert "step 4: there is no charger SIM1 with a connector 3" in one_line(
        await simulate("scenario", alpha.ocpp_url, tmp_path / "outage.toml"), 1
    )


def simulate(*arguments):
    command = [BIN / "chargepoint-sim", *arguments]
    return outside(subprocess.run, command, capture_output=True, text=True, timeout=60)
