"""Removing what is old, once a day, in steps so small that no charger notices."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator
from datetime import datetime, timedelta

from csms.common import logs
from csms.common.clock import Clock
from csms.common.tasks import PeriodicTask
from csms.db.pool import Db, Pool, transaction
from csms.maintenance.retention.readings import delete_sessionless_readings, row_count, thin_readings
from csms.maintenance.retention.rules import RULES, RetentionRule
from csms.settings import Settings

_QUIET_SECONDS = 900  # after a start, while chargers return


async def unlock_append_only(db: Db) -> None:
    """For this transaction, the append-only tables let through what retention and erasure do."""
    await db.execute("set local fairamp.upkeep = on")


def retention(pool: Pool, clock: Clock, settings: Settings) -> PeriodicTask:
    first_run = clock.monotonic() + _QUIET_SECONDS

    async def work() -> float | None:
        if clock.monotonic() < first_run:
            return first_run - clock.monotonic()
        if removed := await remove_old(pool, settings, clock.now()):
            logs.info("old rows removed", **removed)
        return None

    return PeriodicTask("retention", work, clock, every_seconds=24 * 3600)


async def remove_old(pool: Pool, settings: Settings, now: datetime) -> Counter[str]:
    """By table. It rests for as long as it works."""
    days = {"history": settings.keep_history_days, "audit": settings.keep_audit_days}
    old_readings = now - timedelta(days=settings.keep_readings_days)
    walks = [("readings", walk(pool, old_readings)) for walk in (thin_readings, delete_sessionless_readings)]
    walks += [(trim.table, _trim(pool, trim, now - timedelta(days=days[trim.span]))) for trim in RULES]
    removed, loop = Counter[str](), asyncio.get_running_loop()
    for table, walk in walks:
        began = loop.time()
        async for rows in walk:
            removed[table] += rows
            await asyncio.sleep(loop.time() - began)
            began = loop.time()
    return +removed


async def _trim(pool: Pool, trim: RetentionRule, before: datetime) -> AsyncIterator[int]:
    """By its key, so that a step is short however few of the rows are old, and no table needs an index for this."""
    table, key, last = trim.table, trim.key, 0
    page = f"select max({key}) from (select {key} from {table} where {key} > $1::bigint order by 1 limit $2) page"
    delete = f"delete from {table} t where {key} > $2::bigint and {key} <= $3::bigint and {trim.condition}"
    while end := await pool.fetchval(page, last, trim.at_a_time):
        async with transaction(pool) as db:
            await unlock_append_only(db)
            status = await db.execute(delete, before, last, end)
        yield row_count(status)
        last = end
