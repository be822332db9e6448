"""Staff cars fill a hospital's supply, two ambulances arrive, and later the server is down."""

import re

import pytest

from chargepoint_sim.car import Car
from tests.support.clients.terminal import Terminal
from tests.support.clients.visitor import Visitor
from tests.support.provider import PASSWORD
from tests.support.waiting import until

pytestmark = pytest.mark.slow

LIMIT_AMPS, GUARANTEED_AMPS = 68, 16
STAFF = ("STAFF0", "STAFF1", "STAFF2")  # on CP0 to CP2; CP3 and CP4 are the bays


async def set_up(hospital, city):
    await hospital(f"site add hospital --limit-amps {LIMIT_AMPS} --policy equal")
    await hospital("group add ambulances")
    for n, token in enumerate(STAFF):
        await hospital(f"charger add CP{n} --site hospital --password {PASSWORD}")
        await hospital(f"token add {token} --driver 'Ward {n}'")
    for bay in ("CP3", "CP4"):
        await hospital(f"charger add {bay} --site hospital --password {PASSWORD} --guaranteed-amps {GUARANTEED_AMPS}")
        await hospital(f"bay add {bay} --group ambulances")
    for provider, token in [(hospital, "OURS"), (hospital, "SPARE"), (city, "THEIRS")]:
        await provider(f"token add {token} --driver 'Ambulance {token}'")
        await provider(f"priority grant {token} --level 1 --authority 'County ambulance service'")
    await hospital.invites(city)


async def arrive(charger, token):
    return await charger.plug_in(Car(battery_kwh=500, follow_seconds=0), token)


async def test_a_hospital(alpha, beta, yard, clock, stack, caplog):
    def draw():
        """The staff's, lowest first, and then each bay's."""
        *cars, first_bay, second_bay = yard.drawn()
        return sorted(cars), first_bay, second_bay

    async def told(words):
        await until(lambda: all(words in str(each.hardware.display) for each in staff[1:]))  # 1.6 has no display

    hospital = Terminal(alpha)
    await set_up(hospital, Terminal(beta))
    *staff, bay, other_bay = [await yard.connect(version=each) for each in ("1.6", "2.0.1", "2.1", "1.6", "2.0.1")]
    stack.push_async_callback((phone := Visitor(alpha)).http.close)
    await phone.get((await hospital.json("driver link 'Ward 0'"))["link"])

    # Staff are kept out of the bays, and share the 68 - 2 * 16 A that those leave.
    assert await arrive(bay, STAFF[0]) != "Accepted"
    await bay.unplug()
    for charger, token in zip(staff, STAFF, strict=True):
        assert await arrive(charger, token) == "Accepted"
    await yard.until(draw, ([12, 12, 12], 0, 0))

    # Another provider's word on priority counts only once it is trusted, and the operator is told so.
    assert await arrive(other_bay, "BETA*THEIRS") != "Accepted"
    await other_bay.unplug()
    assert "emergency level is ignored" in caplog.text
    await hospital(re.search(r"; see csms (.*--trust-priority)", await hospital("peer check BETA"))[1])

    # Each ambulance draws as it plugs in, and has its full 32 A once the staff have come down.
    assert await arrive(bay, "OURS") == "Accepted"
    assert bay.connector().drawn_amps >= GUARANTEED_AMPS
    await yard.until(draw, ([6, 7, 7], 32, 0))
    await told("Giving way to an emergency vehicle")
    await until(lambda: gave_way(alpha), {("OURS", token) for token in STAFF})
    await yard.passes(2)  # the log leaves out what ends within a second
    assert await arrive(other_bay, "BETA*THEIRS") == "Accepted"
    assert other_bay.connector().drawn_amps >= GUARANTEED_AMPS
    await yard.until(draw, ([0, 0, 0], 32, 32))

    assert "Your car gives way to an emergency vehicle" in (await phone.get("/me/")).text
    assert len(re.findall(r"paused at \d\d:\d\d for a level 1 vehicle on CP4", await hospital("status"))) == 3
    await until(lambda: gave_way(alpha), {(cause, token) for cause in ("OURS", "THEIRS") for token in STAFF})
    log = await hospital("priority log")
    for n, token in enumerate(STAFF):
        assert re.search(rf"OURS +1 +hospital +CP3 +{token} on CP{n} gave way, from 12 to [67] A", log)
        assert re.search(rf"THEIRS +1 +hospital +CP4 +{token} on CP{n} gave way, from 12 to 0 A", log)

    await bay.unplug()
    await other_bay.unplug()
    await yard.until(draw, ([12, 12, 12], 0, 0))
    await told("Charging has resumed")

    # With the server down, an ambulance that this charger has never seen has its part, since the staff's
    # limits have run out.
    await yard.until(lambda: bay.hardware.knows_offline("SPARE"))
    await alpha.stop()
    await until(lambda: not any(each.uplink.online.is_set() for each in yard.chargers))
    await clock.jump(75 * 60)
    meter_before = bay.connector().metered_wh
    assert await arrive(bay, "SPARE") == "Accepted"
    assert draw() == ([0, 0, 0], 32, 0)
    await clock.jump(1800)
    assert draw() == ([0, 0, 0], 32, 0)
    assert bay.connector().metered_wh - meter_before >= 32 * 3 * 230 / 2

    await alpha.start()
    await until(lambda: all(each.uplink.online.is_set() for each in yard.chargers))
    await yard.until(draw, ([6, 7, 7], 32, 0))
    await bay.unplug()
    (recorded,) = [each for each in await hospital.json("session list") if each["token"] == "SPARE"]
    assert (recorded["state"], recorded["priority"], recorded["flags"]) == ("ended", "1", [])
    assert recorded["energy_wh"] == bay.connector().metered_wh - meter_before
    assert yard.most_amps <= LIMIT_AMPS


async def gave_way(provider):
    return {(each["token"], each["gave_way"]) for each in await provider.run("priority log") if each["gave_way"]}
