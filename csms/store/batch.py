"""Shared commits: many writers, one statement over arrays."""

import asyncio
from collections.abc import Sequence
from typing import NamedTuple

from csms.store.database import OUTAGE, Pool

# A commit costs as much as dozens of rows, so under load it pays to let rows gather. A lone write goes at once.
_GATHER_SECONDS = 0.025

Values = tuple[object, ...]


class _Write(NamedTuple):
    rows: Sequence[Values]
    committed: asyncio.Future[None]


class BatchWriter:
    def __init__(self, pool: Pool, statement: str) -> None:
        """The statement takes one array for each column, and does no harm if it is repeated."""
        self._pool, self._statement = pool, statement
        self._waiting: list[_Write] = []
        self._woken = asyncio.Event()
        self._loop = asyncio.get_running_loop()

    def write(self, rows: Sequence[Values]) -> asyncio.Future[None]:
        """The future is done once the rows are durable."""
        committed = self._loop.create_future()
        self._waiting.append(_Write(rows, committed))
        self._woken.set()
        return committed

    async def run(self) -> None:
        while True:
            await self._woken.wait()
            self._woken.clear()
            batch, self._waiting = self._waiting, []
            next_batch = self._loop.time() + _GATHER_SECONDS
            await self._commit(batch)
            await asyncio.sleep(next_batch - self._loop.time())

    async def _commit(self, batch: list[_Write]) -> None:
        failure = None
        try:
            await self._pool.execute(self._statement, *zip(*(row for rows, _ in batch for row in rows), strict=True))
        except Exception as error:
            if len(batch) > 1 and not isinstance(error, OUTAGE):
                # One bad row must not fail its neighbours: halve the batch until it stands alone.
                await self._commit(batch[: len(batch) // 2])
                await self._commit(batch[len(batch) // 2 :])
                return
            failure = error
        for _, committed in batch:
            if committed.done():  # its writer was cancelled
                continue
            if failure:
                committed.set_exception(failure)
            else:
                committed.set_result(None)
