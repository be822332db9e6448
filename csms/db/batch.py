"""Shared commits: many writers, one statement over arrays."""

import asyncio
from collections.abc import Callable, Sequence

import orjson

from csms.common import logs
from csms.db.pool import OUTAGE, Pool

# A commit costs as much as dozens of rows, so under load it pays to let rows gather. A lone write goes at once.
_GATHER_SECONDS = 0.025

Values = tuple[object, ...]
# Called once the rows are durable, or with the reason that they may not be.
Then = Callable[[Exception | None], None]
_Write = tuple[Sequence[Values], Then]


class BatchWriter:
    def __init__(self, pool: Pool, statement: str) -> None:
        """The statement takes each column as an array in text, as `$1::text::int[]`. It does no harm if repeated."""
        self._pool, self._statement = pool, statement
        self._waiting: list[_Write] = []
        self._woken = asyncio.Event()

    def submit(self, rows: Sequence[Values], then: Then) -> None:
        if not self._waiting:
            self._woken.set()
        self._waiting.append((rows, then))

    async def write(self, rows: Sequence[Values]) -> None:
        outcome: asyncio.Future[Exception | None] = asyncio.get_running_loop().create_future()
        self.submit(rows, lambda failure: None if outcome.cancelled() else outcome.set_result(failure))
        if failure := await outcome:
            raise failure

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            await self._woken.wait()
            self._woken.clear()
            batch, self._waiting = self._waiting, []
            next_batch = loop.time() + _GATHER_SECONDS
            await self._commit(batch)
            batch.clear()  # it refers to connections, which may close
            await asyncio.sleep(next_batch - loop.time())

    async def _commit(self, batch: list[_Write]) -> None:
        failure = None
        try:
            columns = zip(*[row for rows, _ in batch for row in rows], strict=True)
            await self._pool.execute(self._statement, *map(_array, columns))
        except Exception as error:
            if len(batch) > 1 and not isinstance(error, OUTAGE):
                # One bad row must not fail its neighbours: halve the batch until it stands alone.
                await self._commit(batch[: len(batch) // 2])
                await self._commit(batch[len(batch) // 2 :])
                return
            failure = error
        for _, then in batch:
            try:
                then(failure)
            except Exception:
                logs.exception("a writer could not be told of its commit")


def _array(column: Values) -> str:
    """PostgreSQL reads JSON's items as an array's, which spares us the driver's encoding of each one.

    That holds for numbers, instants, and text without control characters.
    """
    return f"{{{orjson.dumps(column).decode()[1:-1]}}}"
