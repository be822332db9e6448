"""Migrated databases for tests. Emptying one costs a tenth of what copying and dropping one does."""

import contextlib
import functools
import itertools
import re

import asyncpg

from csms import app
from csms.common.errors import Failure
from csms.db import pool
from csms.db.migrate import migrate, migrations_folder
from csms.db.pool import connect
from csms.maintenance.backup.create import our_tables
from tests.support.servers.backends import KEPT, KeepingPool, KeptBackends

# Each start says `create table if not exists`. That must not count, or no database would be used twice.
_NOTE_CHANGES = """
    create schema testing;
    create table testing.schema_changes ();
    create function testing.note() returns event_trigger language plpgsql
        as $$ begin insert into testing.schema_changes select
              from pg_event_trigger_ddl_commands() where schema_name is distinct from 'pg_temp'; end $$;
    create function testing.note_drop() returns event_trigger language plpgsql
        as $$ begin insert into testing.schema_changes select
              from pg_event_trigger_dropped_objects() where original and not is_temporary; end $$;
    create view testing.filled as select relname from pg_class
        where relnamespace = 'public'::regnamespace and relkind = 'r' and relname <> 'migrations'
          and pg_relation_size(oid) > 0;
    create table testing.migrations as table migrations;
    create event trigger note_drop on sql_drop execute function testing.note_drop();
    create event trigger note on ddl_command_end execute function testing.note()"""

_IS_ALTERED = """select exists (select from testing.schema_changes)
                        or array(select m::text from migrations m) <> array(select m::text from testing.migrations m)
                        or exists (select from pg_database where datname = current_database() and not datallowconn)
                        or exists (select from pg_db_role_setting join pg_database d on d.oid = setdatabase
                                   where datname = current_database())"""

_FIRST_OWN_OID = 10_000  # those below are the same in every database
_RESTART = "select setval(sequencename::text, start_value, false) from pg_sequences where last_value is not null"


def cheapen_connections():
    """Each test starts a server, and a quarter of its time went on opening connections and asking about types."""
    ask, known = asyncpg.Connection._introspect_types, {}

    async def ask_once(connection, oids, seconds):
        if (key := frozenset(oids)) not in known or max(key) >= _FIRST_OWN_OID:
            known[key] = await ask(connection, oids, seconds)
        return known[key]

    asyncpg.Connection._introspect_types = ask_once
    app.open_pool = functools.partial(app.open_pool, max_size=5)
    pool.WatchedPool = KeepingPool


class Databases:
    def __init__(self, cluster_url):
        self._cluster_url, self._spare = cluster_url, []
        self._names = (f"test_{n}" for n in itertools.count())

    async def prepare(self):
        # What must survive a crash is tested on clusters of its own.
        for statement in ("alter system set fsync = off", "select pg_reload_conf()", "create database migrated"):
            await self._execute(statement)
        async with connect(self._url("migrated")) as db:
            await migrate(db, migrations_folder())
            await db.execute(_NOTE_CHANGES)
            filled = [name for (name,) in await db.fetch("table testing.filled")]
            assert filled == ["owners"], "emptying would lose the rows that migrations add"

    @contextlib.asynccontextmanager
    async def lent(self, template, *, keeps_backends=False):
        name = self._spare.pop() if self._spare and template == "migrated" else None
        if name is None:
            await self._execute(f"create database {(name := next(self._names))} template {template}")
        for spare in self._spare[:-1]:  # the cluster allows only so many connections
            await _close_kept(self._url(spare))
        url = self._url(name)
        if keeps_backends:
            KEPT.setdefault(url, KeptBackends()).is_test_over = False
        else:
            await _close_kept(url)
        try:
            yield url
        finally:
            if template == "migrated" and await self._emptied(name):
                self._spare.append(name)
            else:
                await _close_kept(url)
                await self._execute(f"drop database {name} with (force)")

    async def _emptied(self, name):
        others = "from pg_stat_activity where datname = current_database() and pid <> pg_backend_pid()"
        others += " and application_name <> 'kept'"
        with contextlib.suppress(Failure):  # the test may have closed it to connections
            async with _any_connection(self._url(name)) as db:
                while await db.fetchval(f"select count(pg_terminate_backend(pid)) {others}"):
                    await db.execute("select pg_sleep(0.002)")
                if not await db.fetchval(_IS_ALTERED):
                    await _empty(db)
                    return True
        return False

    def _url(self, name):
        return self._cluster_url.replace("/postgres?", f"/{name}?")

    async def _execute(self, statement):
        async with connect(self._cluster_url) as db:
            await db.execute(statement)


async def _close_kept(url):
    if kept := KEPT.pop(url, None):
        await kept.close()


@contextlib.asynccontextmanager
async def _any_connection(url):
    if url in KEPT and (db := await KEPT[url].take("emptying")):
        yield db
        await KEPT[url].keep(db)
    else:
        async with connect(url) as db:
            yield db


async def _empty(db):
    tables = [name for (name,) in await db.fetch("table testing.filled")]
    deletes = "".join(f"delete from {name};" for name in tables)
    await db.execute(f"set session_replication_role = replica; {deletes} {_RESTART}")
    await db.execute(f"vacuum {', '.join(tables)}")
    await db.execute("insert into owners default values")


async def tables_that_mention(provider, pattern):
    return {
        table
        for table in await our_tables(provider.db)
        if any(re.search(pattern, row[0], re.I) for row in await provider.db.fetch(f"select t::text from {table} t"))
    }
