import asyncio

import asyncpg
import pytest
import websockets

from csms.common.errors import Failure
from csms.common.messages import Message
from csms.common.tasks import Tasks
from csms.db.batch import BatchWriter
from csms.db.migrate import migrate, migrations_folder
from csms.db.pool import connect, open_pool
from csms.db.query_batcher import QueryBatcher
from csms.fleet import status
from tests.support.clients.wire import open_socket
from tests.support.provider import Provider, Refused
from tests.support.waiting import until


async def test_migrations_that_start_together_are_applied_once(new_database):
    url = await new_database("template0")
    async with connect(url) as one, connect(url) as other:
        await asyncio.gather(migrate(one, migrations_folder()), migrate(other, migrations_folder()))
        assert await one.fetchval("select count(*) from migrations") == len([*migrations_folder().glob("*.sql")])


async def test_a_database_from_a_newer_release_is_refused_by_name(new_database):
    async with connect(await new_database()) as db:
        await db.execute("insert into migrations (name, release) values ('9999_teleport', '7.0')")
        with pytest.raises(Failure, match=r"newer release, fairamp 7\.0: it has migration 9999_teleport"):
            await migrate(db, migrations_folder())


async def test_an_outbox_error_that_was_stored_as_text_still_reads(new_database):
    url, older = await new_database("template0"), [f.stem for f in migrations_folder().glob("*.sql") if f.stem < "0017"]
    async with connect(url) as db:
        await migrate(db, migrations_folder(), only=older)
        insert = """insert into outbox (lane, kind, body, posted_at, due_at, last_error)
                    values ('a', 'b', '{}', now(), now(), $1)"""
        await db.executemany(insert, [['it said "no"'], [None]])
        await migrate(db, migrations_folder())
    async with open_pool(url) as pool:
        failed, untried = [error for (error,) in await pool.fetch("select last_error from outbox order by id")]
    assert (str(Message.of(failed)), untried) == ('it said "no"', None)


async def test_a_failed_migration_changes_nothing(new_database, tmp_path):
    (tmp_path / "0001_good.sql").write_text("create table good ()")
    (tmp_path / "0002_bad.sql").write_text("create nonsense")
    async with connect(await new_database("template0")) as db:
        with pytest.raises(Failure, match="is unchanged"):
            await migrate(db, tmp_path)
        assert await db.fetchval("select to_regclass('good')") is None


async def test_a_second_server_on_one_database_is_refused(alpha, tmp_path, clock, stack):
    second = Provider("ALPHA", alpha.database_url, tmp_path / "second", clock)
    stack.push_async_callback(second.stop)
    with pytest.raises(Failure, match="another csms serve is using this database"):
        await second.start()


async def test_the_claim_on_a_database_is_taken_again_after_it_was_lost(alpha):
    holder = """select pid from pg_locks where locktype = 'advisory' and objid = hashtext('fairamp server')::oid
                and database = (select oid from pg_database where datname = current_database())"""
    former = await alpha.db.fetchval(holder)
    await alpha.db.execute("select pg_terminate_backend($1, 5000)", former)
    assert await until(lambda: alpha.db.fetchval(holder)) != former

    await alpha.db.execute("delete from nodes")  # as a server does that came while the claim was lost
    await alpha.db.execute(f"select pg_terminate_backend(({holder}), 5000)")
    await until(alpha.services.node.evicted.is_set)


async def test_writes_share_a_commit_and_one_bad_row_fails_alone(alpha, stack):
    await alpha.db.execute("create table numbers (n int check (n <> 13))")
    writer = BatchWriter(alpha.db, "insert into numbers select unnest($1::text::int[])")
    stack.callback(asyncio.create_task(writer.run()).cancel)
    await asyncio.gather(*(writer.write([(n,)]) for n in range(100, 200)))
    assert await alpha.db.fetchval("select count(distinct xmin::text) from numbers") == 1
    results = await asyncio.gather(*(writer.write([(n,)]) for n in [*range(20), 2**63]), return_exceptions=True)
    assert [n for n, result in enumerate(results) if result] == [13, 20]
    assert isinstance(results[13], asyncpg.CheckViolationError)
    assert await alpha.db.fetchval("select count(*) from numbers") == 119


async def test_a_reading_is_answered_only_after_its_commit(alpha, wire):
    await alpha.yard()
    charger = await wire()
    await charger.start("T0")
    async with alpha.db.acquire() as db, db.transaction():
        await db.execute("lock table readings in exclusive mode")
        report = asyncio.create_task(charger.report(1500))
        await until(lambda: alpha.db.fetchval("select count(*) from pg_locks where not granted"))
        assert not report.done()
    await report
    assert (await alpha.session())["energy_wh"] == 500


@pytest.mark.logs_faults
async def test_without_a_database_chargers_keep_their_messages_and_service_resumes(alpha, wire, cluster_url):
    await alpha.yard()
    charger, name = await wire(), await alpha.db.fetchval("select current_database()")
    async with connect(cluster_url) as admin:
        await admin.execute(f"alter database {name} allow_connections false")
        await admin.execute("select pg_terminate_backend(pid, 5000) from pg_stat_activity where datname = $1", name)
        await charger.socket.send('[2, "a", "Authorize", {"idTag": "T0"}]')
        await charger.socket.wait_closed()
        assert (charger.socket.close_code, charger.frames.empty()) == (1013, True)
        with pytest.raises(websockets.InvalidStatus, match="503"):
            await open_socket(alpha)
        with pytest.raises(Refused, match="the database is not available"):
            await alpha.run("site list")
        assert [(await alpha.http.get(path)).status for path in ("/healthz", "/readyz")] == [200, 503]
        await admin.execute(f"alter database {name} allow_connections true")
    assert (await alpha.http.get("/readyz")).status == 200
    assert await (await charger.connect()).authorize("T0") == "Accepted"


async def test_questions_that_come_together_share_a_query_and_each_gets_its_own_answer(alpha):
    batches, tasks = [], Tasks()

    async def divide(numbers):
        batches.append(len(numbers))
        return [share for (share,) in await alpha.db.fetch("select 600 / unnest($1::int[])", numbers)]

    gathering = QueryBatcher(tasks, divide)
    assert await asyncio.gather(*map(gathering.ask, range(1, 301))) == [600 // n for n in range(1, 301)]
    with pytest.raises(asyncpg.DivisionByZeroError):
        await gathering.ask(0)
    assert (await gathering.ask(2), batches) == (300, [200, 100, 1, 1])


async def test_of_two_connections_of_a_charger_at_one_moment_the_later_counts(alpha):
    await alpha.yard(2)
    old, new = status.ProtocolInfo("ocpp1.6", False), status.ProtocolInfo("ocpp2.1", True)
    stored = await status.record_connections(alpha.services, [(2, old), (1, old), (9, old), (2, new)])
    assert [each and each.number for each in stored] == [None, 1, None, 1]
    assert await alpha.column("charger list", "protocol") == ["ocpp1.6", "ocpp2.1"]


@pytest.mark.logs_faults
@pytest.mark.parametrize("version", ["1.6", "2.0.1"])
async def test_a_reading_that_is_not_stored_is_never_acknowledged(alpha, wire, version):
    async def refuse_readings(code):
        await alpha.db.execute(
            f"""create or replace function refuse() returns trigger language plpgsql
                    as $$ begin raise exception using errcode = '{code}'; end $$;
                create or replace trigger refuse before insert on readings execute function refuse()"""
        )

    await alpha.yard()
    charger = await wire(version=version)
    await charger.start("T0")
    await refuse_readings("check_violation")
    with pytest.raises(AssertionError, match="InternalError"):
        await charger.report(1100)
    await refuse_readings("io_error")
    report = asyncio.create_task(charger.report(1200))
    await charger.socket.wait_closed()
    assert (charger.socket.close_code, charger.frames.empty(), report.cancel()) == (1013, True, True)


async def test_a_query_that_is_cancelled_at_any_step_leaves_no_transaction_open(new_database):
    async with open_pool(await new_database(), max_size=2) as pool, pool.acquire():
        for number in range(200):
            query = asyncio.create_task(pool.fetch(f"select {number} from sites where id = $1", 1))
            for _ in range(number % 50):
                await asyncio.sleep(0)
            query.cancel()
            await asyncio.wait([query])
            async with pool.acquire() as db, db.transaction(isolation="repeatable_read"):
                assert await db.fetchval("select 1") == 1


async def test_a_query_whose_argument_cannot_be_sent_leaves_no_transaction_open(new_database):
    async with open_pool(await new_database(), max_size=2) as pool, pool.acquire():
        with pytest.raises(asyncpg.DataError):
            await pool.fetch("select from sites where id = $1", "one")
        async with pool.acquire() as db, db.transaction(isolation="repeatable_read"):
            assert await db.fetchval("select 1") == 1
