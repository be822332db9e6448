"""The part of the record that no site's controller keeps, since a site may have none."""

from csms.common.tasks import PeriodicTask
from csms.power.priority_record.outages import keep_outages
from csms.power.priority_record.visits import enter_late_ones, settle
from csms.services import Services

_LOOKED_AT_AGAIN = 1000  # of the latest charging sessions, since a token may follow its start


def priority_record_tasks(services: Services) -> list[PeriodicTask]:
    pool, clock, after_id = services.pool, services.clock, 0

    async def complete_visits() -> float | None:
        nonlocal after_id
        latest_id = await pool.fetchval("select coalesce(max(id), 0) from sessions")
        await enter_late_ones(pool, after_id, clock.now())
        after_id = latest_id - _LOOKED_AT_AGAIN
        return 0 if await settle(pool, clock.now()) else None

    return [
        PeriodicTask("recording bays", lambda: keep_outages(pool, clock.now()), clock, every_seconds=10),
        PeriodicTask("recording emergency visits", complete_visits, clock, every_seconds=60),
    ]
