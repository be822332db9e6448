"""The views that keep owners apart, on databases that are not as fairamp would set them up."""

import os
import shutil
import signal

import asyncpg
import pytest

from csms.common.errors import Unavailable
from csms.db.embedded.cluster import private_cluster
from csms.db.isolation.connections import OwnerPool, across_owners
from csms.db.isolation.views import create_views
from csms.db.migrate import migrate, migrations_folder
from csms.db.pool import connect, open_pool
from tests.support.provider import Refused


async def test_a_search_path_that_puts_temporary_tables_last_shows_nothing_more(new_database):
    async with open_pool(f"{await new_database()}&search_path=public,pg_temp") as pool:
        await pool.execute("insert into owners (name) values ('elm')")
        async with OwnerPool(pool, 2).acquire() as db:
            seen = [await db.fetchval(count := "select count(*) from owners")]
            async with across_owners(db):
                seen.append(await db.fetchval(count))
            assert [*seen, await db.fetchval(count)] == [1, 2, 1]


async def test_no_owner_is_added_behind_a_pooler(alpha, monkeypatch):
    """A pooler gives its clients process ids of its own."""
    process_id = asyncpg.Connection.get_server_pid
    await alpha.stop()
    monkeypatch.setattr(asyncpg.Connection, "get_server_pid", lambda db: -process_id(db))
    await alpha.start()
    with pytest.raises(Refused, match="PgBouncer"):
        await alpha.run("owner add", name="elm")
    assert await alpha.run("owner list") == []


async def test_a_user_who_may_make_no_temporary_views_is_told_so(new_database):
    async with connect(await new_database()) as db:
        await db.execute(f"""begin; revoke temporary on database {await db.fetchval("select current_database()")}
                             from public; set local role pg_read_all_data""")
        with pytest.raises(Unavailable, match="TEMPORARY"):
            await create_views(db)


@pytest.mark.slow
@pytest.mark.real_time
async def test_the_views_that_a_crash_leaves_do_not_stop_a_migration(folder):
    with private_cluster(folder / "postgres") as url:
        async with connect(url) as db:
            await migrate(db, migrations_folder())
        async with connect(url), connect(url), connect(url) as db:  # the next connection takes another's place
            await create_views(db)
            await db.execute("checkpoint")
            os.kill(db.get_server_pid(), signal.SIGKILL)
    later = shutil.copytree(migrations_folder(), folder / "later")
    (later / "9999_later.sql").write_text("alter table sites drop address")
    with private_cluster(folder / "postgres") as url:
        async with connect(url) as db:
            assert await db.fetchval("select count(*) from pg_class where relpersistence = 't'")
            await migrate(db, later)
            await create_views(db)
