import asyncio

import pytest

from csms.events.log import Event, EventFollower, EventType, append
from tests.support.waiting import until


@pytest.fixture
def follow(alpha, stack):
    def start(handler):
        follower = EventFollower(
            alpha.services, "test", {EventType.SESSION_STARTED: handler}, after_commit=lambda: None
        )
        stack.callback(asyncio.create_task(follower.task.run()).cancel)

    return start


async def test_an_event_that_commits_late_is_not_skipped(alpha, follow, clock):
    seen = []

    async def handle(_db, event):
        seen.append(event.session_id)

    async with alpha.db.acquire() as slow, slow.transaction():
        await append(slow, Event(EventType.SESSION_STARTED, clock.now(), session_id=1))
        await append(alpha.db, Event(EventType.SESSION_STARTED, clock.now(), session_id=2))
        follow(handle)
        await until(lambda: seen, [2])
    await until(lambda: seen, [2, 1])


@pytest.mark.logs_faults
async def test_a_handler_that_fails_is_undone_and_tried_again(alpha, follow, clock):
    await alpha.db.execute("create table handled (n int)")
    attempts = []

    async def handle(db, _event):
        attempts.append(await db.execute("insert into handled values ($1)", len(attempts)))
        if len(attempts) == 1:
            raise RuntimeError

    await append(alpha.db, Event(EventType.SESSION_STARTED, clock.now()))
    follow(handle)
    await until(lambda: alpha.db.fetchval("select array_agg(n) from handled"), [1])
