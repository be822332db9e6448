"""Shared commits: many writers, one statement over arrays."""

import asyncio
from collections.abc import Callable, Sequence

import orjson

from csms.common import logs
from csms.db.pool import OUTAGE, Pool

# A commit costs as much as dozens of rows, so under load it pays to let rows gather. A lone write goes at once.
_BATCH_SECONDS = 0.025

Values = tuple[object, ...]
# Called once the rows are durable, or with the reason that they may not be.
OnCommit = Callable[[Exception | None], None]
_Write = tuple[Sequence[Values], OnCommit]


class BatchWriter:
    """Writes the rows of many callers with one statement and one commit."""

    def __init__(self, pool: Pool, statement: str) -> None:
        """The statement takes each column as an array in text, as `$1::text::int[]`. It does no harm if repeated."""
        self._pool, self._statement = pool, statement
        self._waiting: list[_Write] = []
        self._woken = asyncio.Event()

    def submit(self, rows: Sequence[Values], on_commit: OnCommit) -> None:
        """Queue rows for the next commit."""
        if not self._waiting:
            self._woken.set()
        self._waiting.append((rows, on_commit))

    async def write(self, rows: Sequence[Values]) -> None:
        """Queue rows, and wait until they are committed."""
        outcome: asyncio.Future[Exception | None] = asyncio.get_running_loop().create_future()
        self.submit(rows, lambda failure: None if outcome.cancelled() else outcome.set_result(failure))
        if failure := await outcome:
            raise failure

    async def run(self) -> None:
        """Commit the queued rows, for ever."""
        loop = asyncio.get_running_loop()
        while True:
            await self._woken.wait()
            self._woken.clear()
            batch, self._waiting = self._waiting, []
            next_batch = loop.time() + _BATCH_SECONDS
            await self._commit(batch)
            batch.clear()  # it refers to connections, which may close
            await asyncio.sleep(next_batch - loop.time())

    async def _commit(self, batch: list[_Write]) -> None:
        failure = None
        try:
            columns = zip(*[row for rows, _ in batch for row in rows], strict=True)
            await self._pool.execute(self._statement, *map(_array_literal, columns))
        except Exception as error:
            if len(batch) > 1 and not isinstance(error, OUTAGE):
                # One bad row must not fail its neighbours: halve the batch until it stands alone.
                await self._commit(batch[: len(batch) // 2])
                await self._commit(batch[len(batch) // 2 :])
                return
            failure = error
        for _, on_commit in batch:
            try:
                on_commit(failure)
            except Exception:
                logs.exception("a writer could not be told of its commit")


def _array_literal(column: Values) -> str:
    """Return a column as the text of an array, which spares us the driver's encoding of each item.

    PostgreSQL reads JSON's items as an array's. That holds for numbers, instants, and text without control characters.
    """
    return f"{{{orjson.dumps(column).decode()[1:-1]}}}"
