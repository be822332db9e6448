from datetime import timedelta

import pytest

from csms.db.pool import connect
from csms.maintenance.backup.create import our_tables
from csms.maintenance.retention.rules import RULES, TABLES_WITHOUT_RULE
from csms.maintenance.retention.service import remove_old
from csms.settings import Settings
from tests.support.virtual_time import LoopClock
from tests.support.waiting import until


@pytest.fixture
def clock():
    return LoopClock("2026-03-02T12:00")


async def test_every_table_has_a_rule(new_database):
    async with connect(await new_database()) as db:
        unruled = (
            {*await our_tables(db)} - {rule.table for rule in RULES} - {*" ".join(TABLES_WITHOUT_RULE.values()).split()}
        )
    assert not unruled, "say in csms/upkeep/rules.py how long its rows are kept"


async def test_old_rows_go_and_no_bill_changes(alpha, wire, clock):
    async def kept():
        return [
            n for (n,) in await alpha.db.fetch("select count(*) from readings group by session_id order by session_id")
        ]

    async def after(days):
        return await remove_old(alpha.db, Settings(), clock.now() + timedelta(days=days))

    await alpha.yard(per_kwh="0.25", timezone="UTC")
    await alpha.run("tariff add", name="timed", currency="EUR", per_kwh="0.25", per_hour="1.00", vat="0")
    await alpha.run("driver set", name="Driver 0", group=["night"])
    await alpha.run("token add", id="T1", driver="Driver 1")
    await alpha.run("tariff assign", name="timed", group="night")
    await alpha.run("priority grant", token="T1", level="6.1")
    charger = await wire()
    # By energy alone, by time, with a meter that ran backwards, and still running.
    for hour, token, stop_wh in [(7, "T1", 7000), (8, "T0", 7000), (9, "T1", 500), (10, "T1", None)]:
        await charger.start(token, at=f"2026-03-02T{hour:02}:00:00Z")
        await alpha.db.execute(
            """insert into readings (charger_id, session_id, evse_number, at, digest, energy_wh, other_samples)
               select charger_id, id, 1, started_at + n * interval '1 minute', n, 1000 + 100 * n,
                      case when n = 20 then '[{"format": "SignedData", "value": "abc"}]'::jsonb end
               from sessions, generate_series(1, 59) n where ended_at is null"""
        )
        if stop_wh:
            await charger.stop(stop_wh, at=f"2026-03-02T{hour:02}:59:30Z")
    await alpha.db.execute(
        """insert into readings (charger_id, evse_number, at, digest)
           select 1 + n % 2, 0, $1, n from generate_series(1, 11000) n""",
        clock.now(),
    )
    await until(alpha.billing_caught_up)
    bills = await alpha.run("bill list")

    assert await after(89) == {}
    assert await after(91) == {"readings": 11000 + 53}
    assert await kept() == [6, 59, 59, 59]
    repriced = await alpha.run("session reprice", **{"from": "2026-03-01", "to": "2026-03-02"})
    assert (repriced["changes"], await alpha.run("bill list"), len(bills)) == ([], bills, 2)

    await until(alpha.billing_caught_up)
    await alpha.db.execute("insert into event_cursors values ('slow', 0)")
    assert "events" not in await after(401)
    await alpha.db.execute("delete from event_cursors where follower = 'slow'")
    assert {*await after(401)} & {"events", "audit_entries"} == {"events"}
    assert await alpha.db.fetchval("select kind from events order by id") == "priority.granted"
    assert (await after(3661))["audit_entries"] > 0
    assert await alpha.db.fetchval("select count(*) from audit_entries") == 0
    assert await alpha.db.fetchval("select max(position) > 7 from events")
    assert await alpha.run("bill list") == bills
