"""The tasks that keep the record where no site's controller does, since a site may have none."""

from csms.common.tasks import PeriodicTask
from csms.power.priority_record.outages import sync_outages
from csms.power.priority_record.visits import add_late_visits, store_timings
from csms.services import Services

_RECHECKED_SESSIONS = 1000  # the latest are looked at again, since a token may follow its start


def priority_record_tasks(services: Services) -> list[PeriodicTask]:
    """Return the tasks that record the bays' outages and complete the visits. One node runs them."""
    pool, clock, after_id = services.pool, services.clock, 0

    async def complete_visits() -> float | None:
        nonlocal after_id
        latest_id = await pool.fetchval("select coalesce(max(id), 0) from sessions")
        await add_late_visits(pool, after_id, clock.now())
        after_id = latest_id - _RECHECKED_SESSIONS
        return 0 if await store_timings(pool, clock.now()) else None

    return [
        PeriodicTask("recording bays", lambda: sync_outages(pool, clock.now()), clock, every_seconds=10),
        PeriodicTask("recording emergency visits", complete_visits, clock, every_seconds=60),
    ]
