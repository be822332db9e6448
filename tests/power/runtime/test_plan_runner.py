import asyncio
import threading
from datetime import timedelta

import pytest

from csms.power.planning import site_plan
from tests.support.virtual_time import outside
from tests.support.waiting import until


async def explained(alpha, session=1):
    return (await alpha.run("session explain", id=session))["explanation"]


async def is_told(alpha, beginning, session=1):
    async def fits():
        return (await explained(alpha, session))[: len(beginning)]

    await until(fits, beginning)


async def needs(alpha, session, amps, hours):
    """As much as those amps give in all but the last 20 minutes."""
    by = alpha.clock.now() + timedelta(hours=hours)
    await alpha.run("session need", id=session, kwh=amps * 0.69 * (hours - 1 / 3), by=by.isoformat())


async def test_a_site_is_planned_again_for_each_car_and_an_emergency_comes_first(alpha, wire, clock):
    await alpha.yard(3, limit_amps=32, policy="rectangles")
    await alpha.run("priority grant", token="T2", level="1")
    first, second, ambulance = [await wire(f"CP{n}") for n in range(3)]
    await first.start("T0")
    await until(lambda: first.limit, 32)
    await needs(alpha, 1, 4, 8)
    await until(lambda: first.limit, 6)
    await is_told(alpha, "6 A: the site's plan spreads its charging, to have 21.2 kWh by ")

    await alpha.run("driver need", name="Driver 1", kwh=5, by=f"{clock.now().astimezone() + timedelta(hours=9):%H:%M}")
    await second.start("T1", at=clock.stamp())
    await is_told(alpha, "0 A: the site's plan starts it at ", session=2)
    await ambulance.start("T2")
    await until(lambda: (first.limit, second.limit, ambulance.limit), (0, 0, 32))


@pytest.mark.logs_faults
async def test_limits_wait_for_no_plan_and_outlive_a_faulty_one(alpha, wire, clock, monkeypatch, stack):
    begun, go_on = threading.Event(), threading.Event()
    stack.callback(go_on.set)

    def stuck(*_):
        begun.set()
        go_on.wait(60)
        raise ArithmeticError

    monkeypatch.setattr(site_plan, "plan_site", stuck)
    asyncio.get_running_loop().stuck_threads = 1
    await alpha.yard(limit_amps=32, policy="flatten")
    charger = await wire()
    await charger.start("T0")
    await needs(alpha, 1, 12, 4)
    await outside(begun.wait)
    await until(lambda: charger.limit, 12)
    await alpha.run("site set", name="yard", limit_amps=8)
    await until(lambda: charger.limit, 8)
    go_on.set()
    asyncio.get_running_loop().stuck_threads = 0
    await alpha.run("site set", name="yard", limit_amps=32)
    await until(lambda: charger.limit, 12)


async def test_flatten_plans_around_a_weekly_limit(alpha, wire, clock):
    now = clock.now()
    closed = f"{now + timedelta(hours=2):%H:%M}-{now + timedelta(hours=8):%H:%M}=0"
    await alpha.yard(limit_amps=32, policy="flatten", weekly=[closed], timezone="UTC")
    charger = await wire()
    await charger.start("T0")
    await needs(alpha, 1, 4, 6.5)
    await until(lambda: charger.limit in (12, 13))


async def test_flatten_waits_for_the_night_price(alpha, wire, clock):
    night = (clock.now() + timedelta(hours=4)).replace(minute=0)
    times = f"{night:%H}-{night + timedelta(hours=6):%H}"
    await alpha.run("tariff add", name="two", currency="EUR", per_kwh="0.30", night_per_kwh="0.10", night=[times])
    await alpha.yard(limit_amps=32, policy="flatten", timezone="UTC", tariff="two")
    charger = await wire()
    await charger.start("T0")
    await needs(alpha, 1, 1, 9)

    async def starts_at():
        text = await explained(alpha)
        return "starts it at" in text and text.split("starts it at ")[1][:5]

    assert await until(starts_at) == f"{night:%H:%M}"
    await clock.jump((night - clock.now()).total_seconds())
    await until(lambda: charger.limit in (6, 7))


async def test_a_plan_ends_within_the_window_of_the_feeder(alpha, wire, clock):
    now = clock.now()
    await alpha.yard(limit_amps=32, policy="flatten", timezone="UTC")
    await alpha.run("charger set-steering", id="CP0", tenths=True)  # such a charger is handed what nobody needs
    window = f"{now - timedelta(hours=1):%H:%M}-{now + timedelta(hours=2):%H:%M}"
    await alpha.run("feeder add", name="north", capacity=100, site=["yard"], window=[window])
    charger = await wire()
    await charger.start("T0")
    await needs(alpha, 1, 4, 6.5)
    await clock.jump(180)
    await until(lambda: charger.limit in (13, 14, 15))
