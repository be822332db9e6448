"""Each fault of the simulator, through a whole charging session of 11 kWh."""

import pytest

from chargepoint_sim.car import Car
from chargepoint_sim.faults import FAULTS
from chargepoint_sim.identity import Identity
from chargepoint_sim.limit_faults import LIMIT_FAULTS
from tests.support.clients.wire import VERSIONS
from tests.support.provider import Refused
from tests.support.waiting import until

# The repair that is recorded, the flags, and the energy, where any differs from a faultless charger's.
EXPECTED = {
    "no-subprotocol": {"repair": "no-subprotocol"},
    "odd-path": {"repair": "odd-path"},
    "wrong-version": {"repair": "wrong-version"},
    "null-payload": {"repair": "null-payload"},
    "broken-json": {"repair": "refused-frame"},
    "miscased-fields": {"repair": "miscased-field"},
    "long-strings": {"repair": "long-string"},
    "misspelt-values": {"repair": "misspelt-value"},
    "wrong-types": {"repair": "wrong-type"},
    "no-time-zone": {"repair": "time-without-zone"},
    "starts-in-1970": {"repair": "implausible-time", "flags": ["time-estimated"]},
    "clock-steps-back": {"repair": "clock-ahead", "flags": ["clock-step"]},
    "bogus-transaction-id": {"repair": "unknown-transaction-id"},
    "loses-start": {"flags": ["start-missing", "start-reading-missing"], "energy_wh": 0},
    "loses-stop": {"flags": ["stop-missing"]},
    "events-out-of-order": {"repair": "events-out-of-order"},
    "zero-start-reading": {"flags": ["meter-jump"], "energy_wh": 11000 - 2760},
    "kwh-as-wh": {"flags": ["meter-scale"], "energy_wh": 11},
}
CASES = [
    (name, version)
    for name, fault in FAULTS.items()
    for version in VERSIONS[:2]
    if version.startswith(fault.version) and name not in LIMIT_FAULTS
]


@pytest.fixture
async def build(alpha, simulated):
    await alpha.yard(per_kwh="0.30", timezone="Europe/Oslo")
    password = (await alpha.run("charger set-password", id="CP0"))["password"]
    return lambda fault, version="1.6": simulated(
        version=version, identity=Identity(password), faults=[fault], register_wh=500_000
    )


async def charge(charger, clock):
    await charger.plug_in(Car(battery_kwh=11, soc_percent=0, max_amps=16, follow_seconds=0), "T0")
    for _ in range(2):
        await clock.jump(15 * 60)
        await charger.report()
    await clock.jump(31 * 60)
    await charger.unplug()
    await until(lambda: not charger.uplink.queue)  # a jump may have cost it its connection, and it then sends later


@pytest.mark.parametrize(("fault", "version"), CASES)
@pytest.mark.slow
async def test_a_charging_session_is_kept_once_and_is_right_or_flagged(alpha, build, clock, fault, version):
    expected = {"repair": None, "flags": [], "energy_wh": 11000} | EXPECTED.get(fault, {})
    charger = build(fault, version)
    async with charger.connected():
        await charge(charger, clock)
        session = await alpha.session()
        assert (session["state"], session["energy_wh"]) == ("ended", pytest.approx(expected["energy_wh"], abs=10))
        # On 2.x nothing names its token, and without one an empty charging session needs less review.
        assert session["flags"] == (
            ["start-missing"] if (fault, version) == ("loses-start", "2.0.1") else expected["flags"]
        )
        if expected["repair"]:
            await until(lambda: alpha.db.fetchval("select times from repairs where kind = $1", expected["repair"]))
        if not expected["flags"]:
            await until(lambda: alpha.db.fetchval("select sum(gross)::text from bills"), "3.96")
        assert (session["reported_start"] or "").startswith("1970") == (fault == "starts-in-1970")
        assert len(session["signed_values"]) == (fault == "signed-readings")
        if fault != "loses-start":
            assert len([reading for reading in session["readings"] if reading["power_w"]]) >= 2


async def test_a_scale_mends_a_meter_that_writes_kwh(alpha, build, clock):
    await alpha.run("charger set", id="CP0", meter_scale=1000)
    charger = build("kwh-as-wh")
    async with charger.connected():
        await charge(charger, clock)
    assert [(await alpha.session())[field] for field in ("energy_wh", "flags")] == [11000, []]


async def test_a_pinned_version_is_the_only_one_spoken(alpha, build):
    await alpha.run("charger set", id="CP0", ocpp_version="1.6")
    async with build("wrong-version").connected():
        assert (await alpha.tell("clear-cache"), await alpha.repairs()) == ({"status": "Accepted"}, set())


async def test_no_call_is_sent_before_the_boot_is_answered(alpha, build):
    await alpha.run("site set", name="yard", limit_amps=32)
    charger = build("deaf-until-booted")
    async with charger.connected():
        await until(lambda: charger.hardware.profiles.held, seconds=1)  # a dropped call is tried again only after 5 s


async def test_a_charger_that_comes_back_in_silence_is_asked_for_its_status(alpha, build, version):
    charger = build("silent-reconnect", version)
    async with charger.connected():
        charger.go_offline()
        await charger.plug_in(Car(), None)
        await charger.go_online()
        await until(lambda: alpha.db.fetchval("select status from connectors"), "occupied")
        assert charger.uplink.boots == 1


async def test_a_charger_that_answers_no_ping_lives_on_its_heartbeats(alpha, build, clock):
    charger = build("no-pong")
    async with charger.connected():
        for _ in range(3):
            await clock.sleep(290)
            await charger.follow_ups.trigger("Heartbeat", None)
        assert charger.uplink.connections == 1


async def test_a_charger_that_stops_answering_gets_a_fresh_connection(alpha, build, clock):
    charger = build("stops-answering")
    async with charger.connected():
        for _ in range(3):
            with pytest.raises(Refused, match="did not answer ClearCache"):
                await alpha.tell("clear-cache")
        await until(lambda: charger.uplink.connections == 2 and charger.uplink.online.is_set())
        assert await alpha.tell("clear-cache") == {"status": "Accepted"}
        await until(alpha.repairs, {"stops-answering"})


async def test_a_setting_that_makes_it_reboot_is_given_up(alpha, build, version):
    await alpha.db.execute("update sites set meter_seconds = 900, measurands = '{Energy.Active.Import.Register}'")
    charger = build("reboots-when-configured", version)
    async with charger.connected():
        await until(alpha.repairs, {"reboots-when-configured"})
        assert (await alpha.tell("clear-cache"), charger.uplink.boots) == ({"status": "Accepted"}, 3)
        assert charger.hardware.settings["meter_seconds"] == "900"
