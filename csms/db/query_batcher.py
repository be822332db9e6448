"""Shared queries. Thousands of chargers may come back at once, and a query for each would queue for the pool."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import Generic, TypeVar

from csms.common.tasks import Tasks

Question = TypeVar("Question")
Answer = TypeVar("Answer")

_MAX_BATCH = 200


class QueryBatcher(Generic[Question, Answer]):
    """Joins many callers' look-ups into one query.

    A lone question is asked at once. Those that come meanwhile share the next query, and any failure of it.
    """

    def __init__(self, tasks: Tasks, query: Callable[[list[Question]], Awaitable[Sequence[Answer]]]) -> None:
        """The query answers in the order of the questions."""
        self._tasks, self._query = tasks, query
        self._waiting: list[tuple[Question, asyncio.Future[Answer]]] = []
        self._is_asking = False

    def ask(self, question: Question) -> Awaitable[Answer]:
        """Queue a question, and return its future answer."""
        answer: asyncio.Future[Answer] = asyncio.get_running_loop().create_future()
        self._waiting.append((question, answer))
        if not self._is_asking:
            self._is_asking = True
            self._tasks.spawn(self._ask_all())
        return answer

    async def _ask_all(self) -> None:
        try:
            while self._waiting:
                batch, self._waiting = self._waiting[:_MAX_BATCH], self._waiting[_MAX_BATCH:]
                try:
                    found = await self._query([question for question, _ in batch])
                    for (_, answer), each in zip(batch, found, strict=True):
                        if not answer.done():
                            answer.set_result(each)
                except Exception as failure:
                    for _, answer in batch:
                        if not answer.done():
                            answer.set_exception(failure)
        finally:
            self._is_asking = False
