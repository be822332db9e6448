from datetime import UTC, date, datetime, timedelta

from csms.db.pool import connect
from csms.fleet.uptime.months import chargers_in_use, uptime_in
from csms.fleet.uptime.recording import record_uptime
from tests.support.money import picked
from tests.support.provider import PASSWORD


async def test_a_connected_charger_is_up_and_one_that_never_connected_is_not_listed(alpha, wire, clock):
    await alpha.yard(2)
    await wire()
    await clock.sleep(150)
    assert picked(await alpha.run("charger uptime"), "site", "charger", "uptime_percent") == [("yard", "CP0", 100)]


async def test_only_the_time_in_which_a_charger_was_in_use_and_the_server_ran_is_counted(alpha):
    await alpha.run("site add", name="yard", timezone="Europe/Oslo")
    await alpha.run("charger add", id="CP0", site="yard", connectors=2, password=PASSWORD)
    await alpha.stop()
    now = datetime(2026, 11, 30, 22, tzinfo=UTC)  # an hour before December begins at the site
    async with connect(alpha.database_url) as db:

        async def passes(minutes, change=""):
            nonlocal now
            await db.execute(change or "select")
            for _ in range(minutes // 3):
                await record_uptime(db, now)
                now += timedelta(minutes=3)

        await passes(30)
        await passes(45, "update chargers set state = 'active', connections = 1, online = true")
        await passes(30, "insert into connectors select min(id), 1, 'faulted', null, now() from evses")
        await passes(18, "delete from connectors; update chargers set online = false")
        now += timedelta(hours=5)  # the server is down, and then the charger needs a moment to reconnect
        await passes(3)
        await passes(30, "update chargers set online = true")
        await passes(30, "update chargers set state = 'retired', online = false")
        (november,), (december,) = [await uptime_in(db, date(2026, month, 1)) for month in (11, 12)]
        assert (november.uptime_percent, november.counted_hours) == (100, 0.5)
        assert (december.counted_hours, december.offline_hours, december.faulted_hours) == (1.5, 0.25, 0.25)
        assert december.uptime_percent == 66.66
        assert [await chargers_in_use(db, month, 1) for month in (date(2026, 12, 1), date(2027, 1, 1))] == [1, 0]
