"""What an operator chose before the defaults changed still holds afterwards."""

import pytest

from csms.db.migrate import migrate, migrations_folder
from csms.db.pool import connect

BEFORE = [file.stem for file in migrations_folder().glob("000[1-6]_*.sql")]


@pytest.fixture
async def db(new_database, stack):
    db = await stack.enter_async_context(connect(await new_database("template0")))
    await migrate(db, migrations_folder(), BEFORE)
    return db


async def test_only_what_was_left_unset_follows_the_new_defaults(db):
    await db.execute(
        """insert into sites (name, timezone, phases, voltage, policy, offline_sharing)
           select name, 'UTC', 3, 230, 'fair', name = 'on' from unnest(array['unset', 'Off', 'on']) name;
           insert into audit_entries (at, driver_id, operation, details)
           values (now(), 1, 'site set', '{"name": "off", "offline_sharing": false, "meter_seconds": 0}'),
                  (now(), 1, 'site set', '{"name": "unset", "policy": "fair"}')"""
    )
    await migrate(db, migrations_folder())
    rows = await db.fetch("select name, offline_sharing, meter_seconds from sites order by id")
    assert [*map(tuple, rows)] == [("unset", None, None), ("Off", False, 0), ("on", True, None)]


@pytest.mark.parametrize(("level", "for_emergencies"), [("1", True), ("6.1", False)])
async def test_a_bay_holds_current_only_where_there_are_emergency_vehicles(db, level, for_emergencies):
    await db.execute(
        f"""set session_replication_role = replica;  -- so the bay needs no charger and no group
            insert into bays values (1, 1, now());
            insert into grants (vehicle_id, level, valid_from) values ('VID:001A2B3C4D5E', '{level}', now())"""
    )
    await migrate(db, migrations_folder())
    assert await db.fetchval("select for_emergencies from bays") is for_emergencies
