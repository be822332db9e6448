"""Rows from before reasons had codes read as they did."""

import json

from csms.db.migrate import migrate, migrations_folder
from csms.db.pool import connect
from tests.support.provider import Provider

OUTAGES = ["offline", "off after a ground fault", "faulted", "faulted: A: B", "unavailable", "unavailable: it's hot"]
TIMING = {
    "arrived_at": "2026-03-10T00:00:00Z",
    "left_at": "2026-03-10T01:00:00Z",
    "reported_at": None,
    "first_current": "within 4 min, by meter",
    "first_current_seconds": 240,
    "first_current_by": "meter",
    "full_current": "never",
    "full_current_seconds": None,
    "full_current_by": None,
    "first_drawn_seconds": 240,
    "delays": [
        {
            "kind": "wait",
            "started_at": "2026-03-10T00:00:00Z",
            "seconds": 180,
            "least_amps": 0,
            "most_amps": 0,
            "by": "meter",
            "causes": [{"text": "an old {cause}", "seconds": 180}],
        }
    ],
}
ROWS = f"""
    insert into chargers (ocpp_id, security_profile) values ('BAY', 0);
    insert into evses (charger_id, number, max_amps) values (1, 1, 32);
    insert into sessions (charger_id, transaction_id, opening, closing, occupies, energy_wh,
                          started_at, received_at, ended_at, end_received_at)
    select 1, n, n, n, false, 5, at, at, at + '1 h', at + '1 h'
    from unnest(array['1', '2']) n, cast('2026-03-10 00:00Z' as timestamptz) at;
    insert into emergency_visits (session_id, level, steered, timing, timing_of)
    select id, 1, true, '{json.dumps(TIMING)}', array[started_at, ended_at, end_received_at] from sessions where id = 1;
    insert into emergency_visits (session_id, level, steered, level_came_late) values (2, 1, true, true);
    insert into pauses (session_id, started_at, ended_at, reason)
    values (2, '2026-03-10 00:00Z', '2026-03-10 00:10Z', 'no accepted token');
    insert into emergency_offers (session_id, started_at, ended_at, least_amps, most_amps, full_amps, state, cause)
    values (2, '2026-03-10 00:10Z', '2026-03-10 00:30Z', 6, 6, 32, 'offered', 'its share'),
           (2, '2026-03-10 00:30Z', '2026-03-10 01:00Z', 32, 32, 32, 'offered', '')"""


async def test_visits_pauses_offers_and_outages_of_an_older_release_read_the_same(new_database, clock, tmp_path, stack):
    async with connect(url := await new_database("template0")) as db:
        older = [file.stem for file in migrations_folder().glob("*.sql") if file.stem < "0013"]
        await migrate(db, migrations_folder(), only=older)
        await db.execute(ROWS)
        await db.execute(
            """insert into bay_outages (evse_id, charger, connector, cause, started_at, ended_at)
               select 1, 'BAY', 1, unnest($1::text[]), '2026-03-10', '2026-03-11'""",
            OUTAGES,
        )
    provider = Provider("ALPHA", url, tmp_path / "upgraded", clock)
    stack.push_async_callback(provider.stop)
    await provider.start()

    report = await provider.run("priority report")
    stored, worked_out = report["visits"]
    assert {name: stored[name] for name in TIMING} == TIMING
    assert [delay["causes"][0]["text"] for delay in worked_out["delays"]] == [
        "it had no emergency level yet: no accepted token",
        "its share",
    ]
    assert [outage["cause"] for outage in report["bay_outages"]] == OUTAGES
    assert (report["totals"]["never_any_current"], report["totals"]["never_full_current"]) == (0, 1)
    assert b'within 4 min<br><span class="small">by meter<' in await provider.download("priority print")
