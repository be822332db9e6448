"""The temporary views that stand in for the tables on an owner's connection.

Being temporary, they need no role, are in no backup, and always fit the release that made them.
"""

import asyncpg

from csms.common.errors import Unavailable
from csms.db.isolation.tables import CLOSED, OWNER_SQL, TABLES
from csms.db.queries import Lent

RELATIONS_SQL = """
    select relname, oid::regclass::text, relnamespace::regnamespace::text,
           exists (select from pg_attribute where attrelid = c.oid and attname = 'owner_id')
    from pg_class c where relnamespace = current_schema()::regnamespace and relkind in ('r', 'p', 'v')"""
_PREPARE = """
    select pg_backend_pid(), has_database_privilege(current_database(), 'temporary'),
           set_config('search_path', set_config('fairamp.schemas', string_agg(quote_ident(name), ', '), false), false)
    from unnest(current_schemas(false)) name where name !~ '^pg_temp_'"""


async def create_views(db: "asyncpg.Connection[asyncpg.Record]") -> None:
    """Hide every table behind a view of the rows of the owner that the connection is set to."""
    ((process_id, may_create, _),) = await db.fetch(_PREPARE)
    if process_id != db.get_server_pid():  # the next statement could go to a process that has no views
        raise Unavailable("database-behind-pooler")
    if not may_create:
        raise Unavailable("database-lacks-temporary")
    found = {name: rest for name, *rest in await db.fetch(RELATIONS_SQL)}
    statements = []
    for table, rows in (TABLES | {name: CLOSED for name in found if name not in TABLES}).items():
        name, schema, has_owner = found[table]
        ending = {"own": "with check option", "none": "offset 0", "any": ""}[rows.writes]  # an offset is read-only
        statements.append(f"create temp view {name} as select * from {schema}.{name} t where {rows.condition} {ending}")
        if has_owner:
            statements.append(f"alter view pg_temp.{name} alter owner_id set default {OWNER_SQL}")
    await db.execute(";".join(statements))


async def drop_stale_views(db: "asyncpg.Connection[asyncpg.Record] | Lent") -> None:
    """Drop the views that a crash of PostgreSQL has left behind, since they would stand in a migration's way."""
    query = """select string_agg(oid::regclass::text, ', ') from pg_class
               where relkind = 'v' and relpersistence = 't' and relname = any($1)
                 and has_schema_privilege(relnamespace, 'usage')"""
    if stale := await db.fetchval(query, [*TABLES]):
        await db.execute(f"drop view {stale} cascade")
