"""Forecasts of the real controller, held against what its simulated chargers then do."""

import asyncio
from datetime import datetime, timedelta

import pytest

from csms.bus.codec import codecs_of
from csms.power.control.engine import ControlEngine
from csms.power.ready_times import forecaster
from csms.power.runtime.snapshot_request import CAR_OUTLOOK, SITE_FORECAST, CarQuestion
from tests.support.waiting import until

pytestmark = pytest.mark.slow

MINUTE = timedelta(minutes=1)


async def car_status(alpha, session):
    (site,) = await alpha.run("status")
    return next(car for car in site["cars"] if car["session"] == session)


async def forecast_of(alpha, session, name="ready_at"):
    at = (await car_status(alpha, session))[name]
    return at and datetime.fromisoformat(at)


async def outlook(alpha, session, *levels):
    site_id = await alpha.db.fetchval("select id from sites")
    return await alpha.services.bus.request(CAR_OUTLOOK, CarQuestion(session, [*levels]), key=site_id)


async def time_when_it_has(alpha, clock, session, energy_wh):
    while (await car_status(alpha, session))["energy_wh"] < energy_wh:
        await clock.sleep(30)
    return clock.now()


async def two_cars(alpha, yard, *, car=None, **site):
    await alpha.yard(2, **{"limit_amps": 10, "policy": "equal", "turn_minutes": 5, "timezone": "UTC"} | site)
    await yard.connect()
    await yard.connect(version="2.1")
    await yard.plug_in(0, **car or {})
    await yard.draws(10, 0)
    await yard.passes(60)
    await yard.plug_in(1)
    await until(lambda: alpha.db.fetchval("select true from notices where standing = 'queued'"))


async def test_ready_times_count_turns_and_the_phases_that_a_car_uses(alpha, yard, clock):
    await two_cars(alpha, yard, car={"phases": 1})
    await alpha.run("session need", id=1, kwh=0.3)  # 7.8 minutes at 10 A on one phase, so it needs a second turn
    await alpha.run("session need", id=2, kwh=5)
    began, ready_at = clock.now(), await forecast_of(alpha, 1)
    assert 11 * MINUTE < ready_at - began < 13.5 * MINUTE
    assert [car["ready_at"] for car in (await alpha.run("site watch", name="yard", no_forecast=True))["cars"]] == [
        None
    ] * 2
    assert (await outlook(alpha, 1)).forecast.takes_turns
    starts_at = await forecast_of(alpha, 2, "starts_at")
    assert (await car_status(alpha, 2))["forecast"].startswith(f"starts at about {starts_at:%H:%M}, ready at about")
    await yard.draws(0, 10)
    assert abs(clock.now() - starts_at) < MINUTE
    assert await forecast_of(alpha, 1) == ready_at, "the paused car is remembered as using one phase"
    assert abs(await time_when_it_has(alpha, clock, 1, 300) - ready_at) < 1.5 * MINUTE


@pytest.mark.parametrize("policy", ["flatten", "rectangles"])
async def test_a_planned_car_is_ready_when_its_plan_says(alpha, yard, clock, policy):
    await alpha.yard(limit_amps=32, policy=policy)
    await yard.connect()
    await yard.plug_in(0)
    await alpha.run("session need", id=1, kwh=1.5, by=clock.stamp(-25))
    await yard.passes(30)
    began, ready_at = clock.now(), await forecast_of(alpha, 1)
    assert ready_at - began > 6 * MINUTE  # at full power it would take 4
    assert abs(await time_when_it_has(alpha, clock, 1, 1500) - ready_at) < 5 * MINUTE


async def test_a_weekly_limit_is_counted(alpha, yard, clock):
    await alpha.yard(limit_amps=16, timezone="UTC")
    await alpha.run("site set", name="yard", weekly=[f"{clock.stamp(-60)[11:16]}-{clock.stamp(-300)[11:16]}=8"])
    await yard.connect()
    await yard.plug_in(0)
    await yard.draws(16)
    await alpha.run("session need", id=1, kwh=22.08)
    assert abs(await forecast_of(alpha, 1) - clock.now() - 180 * MINUTE) < 16 * MINUTE


async def test_a_start_that_moves_is_corrected_on_the_display(alpha, yard, clock):
    await two_cars(alpha, yard)
    display, first = yard.chargers[1].hardware.display, await forecast_of(alpha, 2, "starts_at")
    await until(lambda: f"until about {first:%H:%M}" in str(display))
    await alpha.run("site set", name="yard", turn_minutes=15)
    later = await forecast_of(alpha, 2, "starts_at")
    assert later == first + 10 * MINUTE
    await yard.until(lambda: f"until about {later:%H:%M}" in str(display))
    assert clock.now() < first + MINUTE / 2
    assert await alpha.db.fetchval("select count(*) from events where kind = 'session.queued'") == 1


async def test_nothing_is_computed_while_nobody_looks_and_an_answer_is_kept(alpha, yard, monkeypatch):
    runs, run_ahead = [], forecaster.run_ahead
    monkeypatch.setattr(forecaster, "run_ahead", lambda *given: runs.append(given) or run_ahead(*given))
    await alpha.yard(2, limit_amps=20)
    for number in range(2):
        await yard.connect()
        await yard.plug_in(number)
    await alpha.run("session need", id=1, kwh=20)
    await yard.draws(10, 10)
    await yard.passes(120)
    assert runs == []
    assert len({await forecast_of(alpha, 1) for _ in range(5)}) == 1
    assert len(runs) == 1
    await alpha.run("session need", id=1, kwh=10)
    await forecast_of(alpha, 1)
    assert len(runs) == 2


@pytest.fixture(params=["never gets its turn", "fails"])
def no_forecasts(request, monkeypatch):
    async def never(*_):
        await asyncio.Event().wait()

    def fail(*_):
        raise ArithmeticError

    if request.param == "fails":
        monkeypatch.setattr(forecaster, "run_ahead", fail)
    else:
        monkeypatch.setattr(forecaster.Forecaster, "_current_basis", never)
    return request.param


async def test_no_limit_and_no_record_waits_for_a_forecast(alpha, yard, clock, no_forecasts, caplog):
    async def standings():
        return dict(await alpha.db.fetch("select session_id, standing from notices"))

    await alpha.yard(3, limit_amps=10, policy="equal")
    await alpha.run("priority grant", token="T2", level="1")
    for _ in range(3):
        await yard.connect(version="2.1")
    await yard.plug_in(0)
    await yard.draws(10, 0, 0)
    await yard.plug_in(1)
    await yard.passes(2)
    began = clock.monotonic()
    await yard.plug_in(2)
    await until(lambda: "emergency vehicle" in str(yard.chargers[0].hardware.display))
    assert clock.monotonic() - began < 2
    assert (await standings())[1] == "preempted"
    await yard.draws(0, 0, 10)
    assert clock.monotonic() - began < 8  # the first car has 5 seconds to follow
    await yard.chargers[2].unplug()
    await yard.until(lambda: "Waiting for power" in str([each.hardware.display for each in yard.chargers]))
    assert "queued" in (await standings()).values()
    if no_forecasts == "fails":
        for _ in range(5):
            assert [(await car_status(alpha, key))["forecast"] for key in (1, 2)] == [None, None]
            assert (await outlook(alpha, 2, 9)).forecast is None
        assert 1 <= caplog.text.count("a forecast failed") <= 3
        caplog.clear()


async def test_people_who_keep_asking_cause_no_steps_and_share_one_answer(alpha, yard, monkeypatch):
    await two_cars(alpha, yard)
    await yard.passes(30)
    runs, run_ahead, steps, step = [], forecaster.run_ahead, [], ControlEngine.step
    monkeypatch.setattr(forecaster, "run_ahead", lambda *given: runs.append(given) or run_ahead(*given))
    monkeypatch.setattr(ControlEngine, "step", lambda *given: steps.append(given) or step(*given))

    async def keep_asking(delay):
        await asyncio.sleep(delay)
        for _ in range(50):
            assert (await outlook(alpha, 2, 9)).forecast.starts_at
            await asyncio.sleep(0.02)

    await alpha.run("session need", id=2, kwh=5)
    await asyncio.gather(*(keep_asking(n / 100) for n in range(10)))
    assert len(runs) <= 3
    assert len(steps) <= 3


async def test_the_cars_of_a_usual_day_make_it_later_but_sell_no_priority(alpha, yard, clock):
    await alpha.yard(2, limit_amps=16, policy="equal")
    await yard.connect()
    await yard.connect()
    await yard.plug_in(0)
    await yard.draws(16, 0)
    insert = """insert into sessions (site_id, charger_id, opening, transaction_id, started_at, received_at, ended_at,
                                      energy_wh, occupies)
                select site_id, charger_id, n, n, at, at, at + interval '9 h', 50000, false
                from sessions, generate_series(1, 4) n,
                     lateral (select started_at + interval '1 h' - n * interval '24 h') t (at)"""
    await alpha.db.execute(insert)
    await alpha.run("session need", id=1, kwh=22.08)
    told = await outlook(alpha, 1, 9)
    assert abs(told.forecast.ready_at - clock.now() - 180 * MINUTE) < 16 * MINUTE  # alone, it would take 120
    assert told.with_priority == []


async def test_a_car_that_waits_for_a_feeders_window_starts_no_sooner(alpha, yard, clock):
    await alpha.yard(limit_amps=16, timezone="UTC")
    opens = (clock.now() + 120 * MINUTE).replace(minute=0, second=0, microsecond=0)
    window = f"{opens:%H:%M}-{opens + 240 * MINUTE:%H:%M}"
    await alpha.run("feeder add", name="street", capacity=50, window=[window], site=["yard"])
    await yard.connect()
    await yard.plug_in(0)
    await alpha.run("session need", id=1, kwh=11)
    told = (await outlook(alpha, 1)).forecast
    assert (told.starts_at, told.ready_at, told.is_best_case) == (opens, opens + 60 * MINUTE, True)
    assert (await car_status(alpha, 1))["forecast"] is None


async def test_forecasts_travel_between_nodes(alpha, yard, clock):
    await two_cars(alpha, yard)
    await alpha.run("session need", id=2, kwh=30, by=clock.stamp(-60))
    told, site_id = await outlook(alpha, 2, 9), await alpha.db.fetchval("select id from sites")
    assert told.forecast.is_impossible
    assert [each.level for each in told.with_priority] == [9]
    summaries = await alpha.services.bus.request(SITE_FORECAST, None, key=site_id)
    assert "will have only about" in str(summaries[2].forecast)
    for endpoint, reply in ((CAR_OUTLOOK, told), (SITE_FORECAST, summaries)):
        _, codec = codecs_of(endpoint)
        assert codec.decode(codec.encode(reply)) == reply
