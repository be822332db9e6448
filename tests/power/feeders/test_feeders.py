import json
import random
from datetime import UTC, datetime, timedelta

import pytest

from chargepoint_sim.broadcast import draw_starts
from chargepoint_sim.car import Car
from csms.power.feeders.model import draw_start, start_probability, starts_that_fit
from tests.support.clients.wire import agree
from tests.support.provider import PASSWORD, Refused
from tests.support.waiting import until


def drawing(seconds):
    """A charger that understands the broadcast, and always draws this start."""

    def answer(action, payload):
        if action != "DataTransfer":
            return agree(action, payload)
        starts = dict.fromkeys(json.loads(payload["data"])["evses"], seconds)
        return 3, {"status": "Accepted", "data": json.dumps({"starts": starts})}

    return answer


def rates(charger):
    return [json.loads(payload["data"]) for payload in charger.sent("DataTransfer")]


async def explained(alpha, session):
    return (await alpha.run("session explain", id=session))["explanation"]


async def counted(alpha):
    """Count now, and wait until the starts have been drawn."""
    await alpha.run("feeder set", name="north")

    async def numbers():
        feeder = await alpha.run("feeder show", name="north")
        return feeder["counted_at"] and (feeder["charging"], feeder["waiting"])

    return await until(numbers)


async def drawn(alpha):
    return await alpha.db.fetchval("select count(*) from feeder_starts")


@pytest.fixture
async def north(alpha):
    """CP0 and CP1 share 40 A at one site, and CP2 is at another."""
    await alpha.yard(2, limit_amps=40, policy="equal", timezone="UTC")
    await alpha.run("site add", name="depot", limit_amps=32, timezone="UTC")
    await alpha.run("charger add", id="CP2", site="depot", password=PASSWORD)
    await alpha.run("token add", id="T2")
    return await alpha.run("feeder add", name="north", capacity=100, site=["yard", "depot"])


async def test_cars_wait_for_the_window_and_an_ambulance_does_not(alpha, north, wire, clock):
    opens = (clock.now() + timedelta(hours=2)).replace(minute=0, second=0, microsecond=0)
    await alpha.run("feeder set", name="north", window=[f"{opens:%H}-{opens + timedelta(hours=1):%H}"])
    await alpha.run("priority grant", token="T2", level="1")
    chargers = first, second, ambulance = [await wire(f"CP{n}", v) for n, v in enumerate(["1.6", "2.0.1", "2.1"])]
    for n, charger in enumerate(chargers):
        await charger.start(f"T{n}")
    await until(lambda: ambulance.limit, 32)
    assert (
        await explained(alpha, 1) == f"0 A: waits for the window of the feeder north, which opens at {opens:%a %H:%M}"
    )
    assert (await counted(alpha), rates(first), first.limit, second.limit) == ((1, 2), [], 0, 0)

    await clock.jump((opens - clock.now()).total_seconds())
    await until(lambda: drawn(alpha), 2)  # by the server: these chargers accept the rate, but draw nothing
    assert rates(first)[0]["rate"] * 180 * 2 == pytest.approx(48.4447, abs=0.01)
    await clock.jump(170)
    await until(lambda: (first.limit, second.limit), (20, 20))

    await clock.jump(3600)
    await until(lambda: [charger.limit for charger in chargers], [0, 0, 32])
    assert len(rates(first)) == 1


async def test_the_rate_comes_each_interval_and_a_restart_keeps_the_count_and_the_starts(alpha, north, wire, clock):
    early, late = await wire("CP0", answer=drawing(0)), await wire("CP2", answer=drawing(100))
    await early.start("T0")
    await late.start("T2")
    await counted(alpha)
    await until(lambda: early.limit)
    assert (await explained(alpha, 2)).startswith("0 A: the feeder north lets it start at ")
    before = await alpha.run("feeder show", name="north")

    await alpha.restart()
    for charger in (early, late):
        charger.calls.clear()
        await charger.connect(boot=False)
        await charger.call("Heartbeat", {})
    await until(lambda: (bool(early.limit), late.limit), (True, 0))
    assert (await alpha.run("feeder show", name="north"), 0 in early.limits()) == (before, False)
    await clock.jump(100)
    await until(lambda: late.limit, 32)
    assert rates(late) == []
    await clock.jump(80)
    await until(lambda: [rate["evses"] for rate in rates(late)], [[]])
    assert (await alpha.run("feeder show", name="north"))["charging"] == 2


async def test_a_start_that_an_outage_made_stale_is_dropped(alpha, north, wire, clock):
    charger = await wire(answer=drawing(100))
    await charger.start("T0")
    await counted(alpha)
    await until(lambda: drawn(alpha))
    await alpha.stop()
    await clock.jump(3600)
    await alpha.start()
    await until(lambda: drawn(alpha), 0)


async def test_chargers_that_cheat_cannot_overload_it_and_a_full_car_makes_room(alpha, north, wire, yard):
    await alpha.run("feeder set", name="north", capacity=2)
    first, second = await wire("CP0", answer=drawing(0)), await wire("CP2", answer=drawing(1))
    await first.start("T0")
    await second.start("T2")
    await counted(alpha)
    await until(lambda: first.limit)
    assert (await counted(alpha), await drawn(alpha)) == ((1, 1), 1)
    full = "0 A: waits for the feeder north, which is full: it has 1 charging, and room for 1"
    await until(lambda: explained(alpha, 2), full)

    async def reports_nothing_until_the_other_starts():
        await first.report(2000, amps=0.01)
        return second.limit

    await yard.until(reports_nothing_until_the_other_starts, 32)


@pytest.mark.parametrize("data", ['{"starts": {"1": -5}}', '{"starts": {}}', "[]", "{"])
async def test_the_server_draws_for_a_charger_whose_draw_makes_no_sense(alpha, north, wire, data):
    charger = await wire()
    await charger.start("T0")
    charger.answer = lambda action, payload: (
        (3, {"status": "Accepted", "data": data}) if action == "DataTransfer" else agree(action, payload)
    )
    await counted(alpha)
    assert await until(lambda: alpha.db.fetchval("select starts_at > counted_at from feeders, feeder_starts"))


async def test_a_simulated_charger_draws_its_own_start(alpha, north, simulated, clock, version):
    charger = simulated("CP2", version)
    async with charger.connected():
        await until(lambda: charger.hardware.profiles.held)
        await charger.plug_in(Car(), "T2")
        charger.hardware.chance.seed(2)
        await counted(alpha)
        query = """select starts / interval_seconds, extract(epoch from starts_at - counted_at)::float8
                   from feeders, feeder_starts"""
        rate, seconds = await until(lambda: alpha.db.fetchrow(query))
        assert seconds == pytest.approx(random.Random(2).expovariate(rate), abs=1e-5)
        assert charger.connector().offered_amps == 0
        await clock.jump(seconds)
        await until(lambda: charger.connector().offered_amps, 32)


async def test_sites_join_and_leave(alpha, north, wire):
    assert (north["sites"], north["open"], north["timezone"]) == (["depot", "yard"], True, "UTC")
    charger = await wire("CP2", answer=drawing(None))
    await charger.start("T2")
    await counted(alpha)
    assert "waits for a random start on the feeder north, which has 0 charging" in await explained(alpha, 1)
    await alpha.run("feeder set", name="north", site=["yard"])
    await until(lambda: charger.limit)
    await until(lambda: alpha.db.fetchval("select count(*) from pauses where ended_at is null"), 0)
    await alpha.run("feeder set", name="north", site=["yard", "DEPOT"])
    assert await counted(alpha) == (1, 0)

    await alpha.run("site add", name="open")
    for fields, message in [
        ({"site": ["yard"]}, "already below the feeder north"),
        ({"site": ["open"]}, "has no limit"),
        ({"site": ["nowhere"]}, "no site nowhere"),
        ({"site": ["yard"], "window": ["25-26"]}, "not a time of day"),
        ({"site": ["yard"], "capacity": 10_001}, "10000"),
        ({"site": ["yard"], "name": "NORTH"}, "already a feeder"),
    ]:
        with pytest.raises(Refused, match=message):
            await alpha.run("feeder add", **{"name": "south", "capacity": 5} | fields)
    await alpha.run("feeder remove", name="north")
    assert await alpha.run("feeder list") == []


def test_a_charger_and_the_server_draw_at_the_rate_and_a_stale_rate_starts_nothing():
    until_at, chance = datetime(2027, 3, 1, tzinfo=UTC), random.Random(1)
    message = json.dumps({"rate": 0.002, "seconds": 180, "until": until_at.isoformat(), "evses": [*range(5000)]})
    by_charger = json.loads(draw_starts(message, until_at.timestamp() - 180, chance))["starts"].values()
    for starts in (by_charger, [draw_start(chance, 0.002, 180) for _ in range(5000)]):
        assert sum(s is not None for s in starts) / 5000 == pytest.approx(start_probability(0.36, 1), abs=0.02)
    assert draw_starts(message, until_at.timestamp(), chance) is None
    assert [draw_starts(junk, 0, chance) for junk in (None, "[]", "{}", '{"rate": "x"}')] == [None] * 4
    assert draw_start(chance, 0, 180) is None


def test_the_earliest_starts_that_fit_are_starts_that_fit():
    assert starts_that_fit({1: 9.0, 2: 3.0, 3: 5.0}, capacity=10, charging=7) == {2: 3.0, 3: 5.0}
    assert starts_that_fit({1: 9.0}, capacity=10, charging=12) == {}
