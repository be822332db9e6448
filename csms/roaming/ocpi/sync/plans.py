"""Keeping queries fast on tables that grow a thousandfold within seconds, long before their statistics say so.

A query must also leave the planner only the right index: `|| ''` and `+ 0` hide a column from the others.
"""

import contextlib
from collections.abc import AsyncIterator

from csms.db.pool import Connection, Pool, transaction


@contextlib.asynccontextmanager
async def indexed_transaction(pool: Pool) -> AsyncIterator[Connection]:
    """Give a transaction that reads by indexes and in their order, and reuses no plan from when a table was small."""
    async with transaction(pool) as db:
        await db.execute(
            "set local enable_seqscan = off; set local enable_sort = off; set local plan_cache_mode = force_custom_plan"
        )
        yield db
