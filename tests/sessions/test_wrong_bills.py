"""From a charger's messages to the bill: it is right, or it is held with a reason."""

from datetime import datetime, timedelta

import pytest

from csms.sessions.flags import FINDINGS_SQL, explanation
from tests.support.virtual_time import LoopClock
from tests.support.waiting import until

NIGHT = {"per_kwh": "1", "night_per_kwh": "0.10"}
IDLE = {"per_kwh": "1", "idle_per_hour": "2"}
BOTH_DIALECTS = pytest.mark.parametrize("version", ["1.6", pytest.param("2.1", marks=pytest.mark.slow)])


@pytest.fixture
def clock():
    return LoopClock("2026-11-20T23:00")


class Past:
    """Sends charges of earlier days as from a queue, a day each, on a register that goes on from one to the next."""

    def __init__(self, alpha, charger):
        self.alpha, self.charger, self.register, self.day = alpha, charger, 1001, datetime.fromisoformat("2026-11-01")

    def at(self, hour):
        return f"{self.day + timedelta(hours=hour):%FT%T}Z"

    async def status(self, hour, status, evse=1):
        if self.charger.version == "1.6":
            fields = {"connectorId": evse, "status": status, "errorCode": "NoError"}
        elif status in ("Faulted", "Unavailable", "Occupied"):
            fields = {"evseId": evse, "connectorId": evse, "connectorStatus": status}
        else:
            info = {"transactionId": self.charger.transaction, "chargingState": status}
            sample = [{"value": 0, "measurand": "Voltage"}]
            return await self.charger.event("Updated", self.at(hour), sample, transactionInfo=info)
        return await self.charger.call("StatusNotification", fields | {"timestamp": self.at(hour)})

    async def charge(self, begin, end, wh, *between):
        """Between are (hour, Wh so far) and (hour, status), in the order of their arrival."""
        self.day += timedelta(days=1)
        await self.charger.start("T0", self.register, self.at(begin))
        for hour, what, *evse in between:
            if isinstance(what, str):
                await self.status(hour, what, *evse)
            else:
                await self.charger.report(self.register + what, at=self.at(hour))
        self.register += wh
        await self.charger.stop(self.register, self.at(end))
        return await outcome(self.alpha)


async def outcome(alpha, place=0):
    await until(alpha.billing_caught_up)
    session = (await alpha.run("session list"))[place]
    return session["flags"] or (session["bill"] and float(session["cost"]))


async def priced(alpha, **terms):
    await alpha.run("tariff add", name="t", currency="EUR", vat="0", **terms)
    await alpha.yard(tariff="t", timezone="UTC")


async def why(alpha, session_id, flag):
    findings = await alpha.db.fetchrow(f"select {FINDINGS_SQL} from sessions s where id = $1", session_id)
    return str(explanation(flag, findings))


@pytest.mark.parametrize("version", ["1.6", "2.0.1", pytest.param("2.1", marks=pytest.mark.slow)])
async def test_the_idle_fee_is_only_for_a_car_that_asks_for_nothing(alpha, wire, version):
    await priced(alpha, **IDLE)
    past, full = Past(alpha, await wire(version=version)), (1, 7000)
    mended = "Charging" if version == "1.6" else "Occupied"
    assert await past.charge(0, 5, 7000, full) == 7 + 8
    assert await past.charge(0, 5, 7000, (1, "SuspendedEV")) == 7 + 8
    assert await past.charge(0, 5, 7000, full, (1, "SuspendedEVSE")) == 7
    assert await past.charge(0, 5, 7000, full, (1, "SuspendedEVSE"), (4, "SuspendedEV")) == 7 + 2
    assert await past.charge(0, 5, 7000, full, (4, mended), (2, "Faulted")) == 7 + 4
    assert await past.charge(0, 5, 7000, full, (2, "Unavailable", 0), (3, mended, 0)) == 7 + 6

    await past.status(4, "Faulted")  # after the bill
    assert await outcome(alpha) == 7 + 4
    await past.status(24 + 3, "Faulted")  # before its start
    assert await past.charge(0, 5, 7000, full) == 7 + 4


@pytest.mark.slow
async def test_no_time_is_billed_while_a_charger_is_faulted_or_off(alpha, wire, clock):
    await priced(alpha, **IDLE, per_hour="1")
    charger = await wire()
    await charger.start("T0", 1001, clock.stamp())
    for status, hours in [("Faulted", 2), ("Charging", 1), ("SuspendedEV", 1)]:
        await charger.call("StatusNotification", {"connectorId": 1, "status": status, "errorCode": "NoError"})
        await charger.drop()
        await clock.jump(hours * 3600)
        await charger.connect(boot=False)
        await charger.report(1001 if status == "Faulted" else 8001)
    await charger.drop()
    await clock.jump(3 * 3600)
    await charger.connect()
    await charger.stop(8001)
    assert await outcome(alpha) == pytest.approx(7 + 1 + 2, abs=0.05)


@BOTH_DIALECTS
async def test_energy_between_charging_sessions_is_shown_to_a_person(alpha, wire, version):
    await priced(alpha, per_kwh="1")
    past = Past(alpha, await wire(version=version))
    assert await past.charge(0, 1, 3000) == 3
    await past.charger.stop(past.register + 400, past.at(1.1))
    await past.charger.stop(past.register, past.at(1))
    assert (await outcome(alpha), await alpha.column("bill list", "gross")) == (["second-stop"], ["3.00"])
    assert (await why(alpha, 1, "second-stop")).startswith("The stops differ by 0.400 kWh.")
    await alpha.run("session approve", id=1)
    await past.charger.stop(past.register + 400, past.at(1.2))
    assert (await outcome(alpha), len(await alpha.run("session list"))) == (3.4, 1)

    past.register += 400 + 5000
    assert (await past.charge(0, 1, 2000), await outcome(alpha, 1)) == (2, ["meter-gap"])
    assert (await why(alpha, 1, "meter-gap")).startswith("5.000 kWh are not billed.")
    await alpha.run("session correct", id=1, kwh="8.4")
    past.register += 50
    assert [await past.charge(0, 1, 2000), await outcome(alpha, 1), await outcome(alpha, 2)] == [2, 2, 8.4]
    past.register -= 1000
    assert await past.charge(0, 1, 2000) == ["meter-overlap"]


@pytest.mark.slow
async def test_a_charging_session_that_comes_late_fills_its_gap(alpha, wire, clock):
    await priced(alpha, per_kwh="1")
    charger = await wire(version="2.0.1")
    for wh, minutes_ago, first in [(1000, 500, 2), (5000, 100, ["meter-gap"]), (3000, 300, 2)]:
        await charger.start("T0", wh, clock.stamp(minutes_ago))
        await charger.stop(wh + 2000, clock.stamp(minutes_ago - 60))
        assert await outcome(alpha, -1) == first


@BOTH_DIALECTS
async def test_interval_energy_is_billed_at_its_hour_where_there_is_no_register(alpha, wire, clock, version):
    await priced(alpha, **NIGHT)
    charger = await wire(version=version)
    await charger.start("T0", 0, clock.stamp(90))
    for minutes_ago, wh in [(75, 1500), (60, 1500), (45, 500), (30, 500)]:
        samples = [{"value": wh, "measurand": "Energy.Active.Import.Interval", "phase": f"L{n}"} for n in (1, 2)]
        if version == "1.6":
            value = {"timestamp": clock.stamp(minutes_ago), "sampledValue": [s | {"value": str(wh)} for s in samples]}
            await charger.call("MeterValues", {"connectorId": 1, "meterValue": [value]})
        else:
            await charger.event("Updated", clock.stamp(minutes_ago), samples)
    assert (await alpha.session())["energy_wh"] == 8000
    await charger.stop(0, clock.stamp(30))
    assert await outcome(alpha) == pytest.approx(6.2, abs=0.02)


@BOTH_DIALECTS
@pytest.mark.parametrize("hours_behind", [5, pytest.param(-9, marks=pytest.mark.slow)])
async def test_a_wrong_clock_is_corrected_and_its_queue_is_held(alpha, wire, clock, version, hours_behind):
    await priced(alpha, **NIGHT)
    charger, behind = await wire(version=version), 60 * hours_behind
    await charger.start("T0", 1001, clock.stamp(behind))
    for wh in (1501, 2001):
        await clock.jump(240)
        await charger.report(wh, at=clock.stamp(behind))
    await charger.stop(2001, clock.stamp(behind))
    assert (await outcome(alpha), (await alpha.session())["started_at"][:16]) == (0.10, "2026-11-20T23:00")

    await charger.drop()
    await clock.jump(24 * 3600)
    await charger.connect(boot=False)
    await charger.start("T0", 2001, clock.stamp(behind + 22 * 60))
    await charger.report(2901, at=clock.stamp(behind + 22 * 60 - 10))
    await charger.stop(3001, clock.stamp(behind + 21 * 60))
    assert await outcome(alpha) == ["clock-wrong"]
    assert f"{abs(hours_behind)} h 0 min {'later' if behind > 0 else 'earlier'}" in await why(alpha, 2, "clock-wrong")
    await alpha.run("session correct", id=2, start="2026-11-21 01:08", end="2026-11-21 02:08")
    assert await outcome(alpha) == 0.10


async def test_a_long_gap_across_a_price_change_is_held_if_it_is_worth_money(alpha, wire):
    await priced(alpha, **NIGHT)
    past = Past(alpha, await wire())
    assert await past.charge(8, 18, 20_000) == 20
    assert await past.charge(20, 24, 200) == 0.11
    assert await past.charge(20, 24, 20_000, (22, 5000)) == 6.5
    assert await past.charge(20, 24, 28_000, (20.5, 3500)) == 15.4  # as fast as the car has shown that it can
    assert await past.charge(20, 24, 10_000, (21, "SuspendedEV")) == 10
    assert await past.charge(20, 24, 10_000, (20.5, 3500)) == ["readings-missing"]
    assert await past.charge(20, 24, 10_000) == ["readings-missing"]
    assert [s["id"] for s in await alpha.run("session list", flagged=True)] == [7, 6]
    assert await alpha.column("month check", "problem", month="2026-11") == ["flagged"] * 2
    await alpha.run("session approve", id=7)
    assert await outcome(alpha) == 5.5

    assert await past.charge(20, 24, 10_000) == ["readings-missing"]
    await past.charger.report(past.register, at=past.at(22))  # it was still queued
    assert await outcome(alpha) == 10


async def test_an_idle_fee_with_no_readings_is_held_unless_the_grace_time_covers_it(alpha, wire):
    await priced(alpha, **IDLE, idle_after_minutes=120)
    past = Past(alpha, await wire())
    assert [await past.charge(0, hours, 7000) for hours in (2, 9)] == [7, ["idle-unknown"]]
    await alpha.run("session correct", id=2, kwh="7")
    assert await outcome(alpha) == 7


@BOTH_DIALECTS
async def test_chargers_are_asked_for_the_readings_that_a_tariff_needs(alpha, simulated, clock, version):
    await priced(alpha, per_kwh="1")
    await alpha.run("tariff add", name="night", currency="EUR", vat="0", **NIGHT)
    await alpha.run("group add", name="staff")
    charger = simulated(version=version)

    def asked():
        return [charger.hardware.settings[name] for name in ("meter_seconds", "aligned_seconds")]

    async with charger.connected():
        await clock.sleep(30)
        assert asked() == ["3600", "0"]
        await alpha.run("tariff set", name="t", idle_per_hour="2")
        await until(asked, ["300", "0"])
        await alpha.run("tariff assign", name="night", group="staff")
        await until(asked, ["300", "900"])


@pytest.mark.slow
async def test_readings_go_along_when_a_person_corrects_a_wrong_clock(alpha, wire, clock):
    await priced(alpha, **NIGHT)
    past = Past(alpha, await wire())
    await alpha.db.execute("update chargers set clock_behind_seconds = 7200")
    assert await past.charge(19, 23, 8000, (20, 7000), (21, 8000)) == ["clock-wrong"]
    await alpha.run("session correct", id=1, start="2026-11-02 21:00", end="2026-11-03 01:00")
    assert await outcome(alpha) == 7.10


@pytest.mark.slow
async def test_an_evse_that_reports_its_fault_as_an_event_has_no_idle_fee(alpha, wire, clock):
    await priced(alpha, **IDLE)
    charger = await wire(version="2.1")
    await charger.start("T0", 1001, clock.stamp(180))
    await charger.report(8001, at=clock.stamp(120))
    event = {
        "eventId": 1,
        "timestamp": clock.stamp(60),
        "trigger": "Delta",
        "actualValue": "Faulted",
        "eventNotificationType": "HardWiredNotification",
        "component": {"name": "EVSE", "evse": {"id": 1}},
        "variable": {"name": "AvailabilityState"},
    }
    await charger.call("NotifyEvent", {"generatedAt": clock.stamp(), "seqNo": 0, "eventData": [event]})
    await charger.stop(8001)
    assert await outcome(alpha) == 7 + 2
