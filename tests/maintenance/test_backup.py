import shutil
import zipfile

import pytest

from csms.common.data_dir import DataDir
from csms.common.errors import Failure
from csms.db.migrate import applied_migrations, migrate, migrations_folder
from csms.db.pool import connect
from csms.maintenance.backup.archive import open_archive
from csms.maintenance.backup.create import back_up_before_migrating, our_tables
from csms.maintenance.backup.restore import check_restorable
from tests.support.waiting import until


async def contents(url):
    async with connect(url) as db:
        found = {name: await db.fetch(f"select t::text from {name} t order by 1") for name in await our_tables(db)}
        return found | {"sequences": await db.fetch("select sequencename, last_value from pg_sequences order by 1")}


async def test_a_move_keeps_every_row_and_a_damaged_file_changes_nothing(
    alpha, wire, backed_up, restored, new_database, tmp_path, clock
):
    await alpha.yard(per_kwh="0.25")
    await alpha.run("driver set", name="Driver 0", reference="Ærø \\N \\.")
    await (await wire()).charge("T0", 4321)
    await until(lambda: alpha.column("bill list", "gross"))
    with open_archive(await backed_up(alpha)) as (_, manifest), pytest.raises(Failure, match="a server was running"):
        check_restorable(manifest, clock.now(), move=True)
    await alpha.stop()
    file, url = await backed_up(alpha), await new_database("template0")
    assert file.stat().st_mode & 0o077 == 0

    damaged, whole = tmp_path / "damaged.zip", file.read_bytes()
    with zipfile.ZipFile(file) as archive:
        place = archive.getinfo("tables/sessions.tsv").header_offset + 100
    for content in (whole[:place] + b"\0" * 8 + whole[place + 8 :], whole[:-200]):
        damaged.write_bytes(content)
        with pytest.raises(Failure, match=r"nothing was changed|not a whole backup"):
            await restored(damaged, url)

    before, after = await contents(alpha.database_url), await contents(await restored(file, url, move=True))
    assert {name for name in before if before[name] != after[name]} <= {"chargers", "installation", "nodes", "setups"}
    with pytest.raises(Failure, match="already fairamp's"):
        await restored(file, url)
    async with connect(url) as db:
        assert await db.fetchval("select boots from chargers") == 2
        with pytest.raises(Exception, match="append-only"):
            await db.execute("delete from bills")
        with pytest.raises(Exception, match="foreign key"):
            await db.execute("delete from drivers")


async def test_after_a_restore_limits_are_in_doubt_and_no_number_comes_again(alpha, wire, backed_up, set_back):
    async def numbers():
        return await alpha.db.fetchrow(
            """select (select max(transaction_id::int) from sessions), (select max(id) from sessions),
                      (select max(position) from events), (select max(lease) from sites)"""
        )

    await alpha.yard(2, limit_amps=40, offline_sharing=False)
    first, second = await wire(), await wire("CP1")
    at_nothing = """select count(*) from held_limits where not periods @? '$[*] ? (@.amps > 0)'"""
    await until(lambda: alpha.db.fetchval(at_nothing), 2)
    file = await backed_up(alpha)
    await alpha.restart()
    await (await first.connect(boot=False)).start("T0")
    await until(lambda: first.limit, 32)
    lost = await numbers()

    await set_back(alpha, file)
    await (await second.connect(boot=False)).start("T1")
    # The backup has CP0 at 0 A, but it is offline and may be drawing its 32.
    await until(lambda: second.limit, 8)
    assert max(second.limits()) == 8
    assert all(new > old for new, old in zip(await numbers(), lost, strict=True))


async def test_the_backup_before_a_migration_is_of_the_old_schema_and_restores(new_database, restored, tmp_path):
    url, old = await new_database("template0"), shutil.copytree(migrations_folder(), tmp_path / "old")
    (newest := max(old.iterdir())).unlink()
    await back_up_before_migrating(url, DataDir(tmp_path / "none"))
    async with connect(url) as db:
        await migrate(db, old)
        await db.execute("insert into drivers (name) values ('Flat 1')")
    with pytest.raises(Failure, match="not migrated, because the backup before that failed"):
        await back_up_before_migrating(url, DataDir(tmp_path / "no" / "such"))
    await back_up_before_migrating(url, DataDir(tmp_path))
    async with connect(await restored(tmp_path / f"backups/before-migration-{newest.stem}.zip")) as db:
        assert newest.stem in await applied_migrations(db)
        assert await db.fetchval("select name from drivers") == "Flat 1"
    assert not (tmp_path / "none").exists()
