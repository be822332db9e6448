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

_START_DELAY_SECONDS = 900  # while chargers reconnect


async def unlock_append_only(db: Db) -> None:
    """Let this transaction make the changes to append-only tables that retention and erasure need."""
    await db.execute("set local fairamp.upkeep = on")


def retention(pool: Pool, clock: Clock, settings: Settings) -> PeriodicTask:
    """Return the daily task that removes what is old."""
    first_run = clock.monotonic() + _START_DELAY_SECONDS

    async def work() -> float | None:
        if clock.monotonic() < first_run:
            return first_run - clock.monotonic()
        if removed := await remove_old(pool, settings, clock.now()):
            logs.info("old rows removed", **removed)
        return None

    return PeriodicTask("retention", work, clock, every_seconds=24 * 3600)


async def remove_old(pool: Pool, settings: Settings, now: datetime) -> Counter[str]:
    """Remove what is old, and return the number of rows by table. After each step it pauses as long as that took."""
    days = {"history": settings.keep_history_days, "audit": settings.keep_audit_days}
    old_readings = now - timedelta(days=settings.keep_readings_days)
    jobs = [("readings", job(pool, old_readings)) for job in (thin_readings, delete_sessionless_readings)]
    jobs += [(rule.table, _apply_rule(pool, rule, now - timedelta(days=days[rule.period]))) for rule in RULES]
    removed, loop = Counter[str](), asyncio.get_running_loop()
    for table, job in jobs:
        began = loop.time()
        async for rows in job:
            removed[table] += rows
            await asyncio.sleep(loop.time() - began)
            began = loop.time()
    return +removed


async def _apply_rule(pool: Pool, rule: RetentionRule, before: datetime) -> AsyncIterator[int]:
    """Delete a rule's old rows, and yield how many each step removed.

    It walks the table by its key, so that a step is short however few rows are old, and no extra index is needed.
    """
    table, key, last = rule.table, rule.key, 0
    page = f"select max({key}) from (select {key} from {table} where {key} > $1::bigint order by 1 limit $2) page"
    delete = f"delete from {table} t where {key} > $2::bigint and {key} <= $3::bigint and {rule.condition}"
    while end := await pool.fetchval(page, last, rule.batch_size):
        async with transaction(pool) as db:
            await unlock_append_only(db)
            status = await db.execute(delete, before, last, end)
        yield row_count(status)
        last = end
