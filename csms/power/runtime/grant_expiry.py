"""Alerts about emergency priority grants that end soon, and that no other grant follows."""

from datetime import timedelta

from csms.authorization.decision import ACCESS_CHANGED
from csms.common.messages import Message
from csms.common.tasks import PeriodicTask
from csms.db.pool import transaction
from csms.events import alerts
from csms.events.alert_types import AlertType
from csms.fleet.topics import FLEET_CHANGED
from csms.services import Services

_WARN_BEFORE = timedelta(days=14)
_ENDING_SQL = """
    select g.id, g.level, g.valid_until from grants g
    where g.revoked_at is null and is_emergency(g.level) and g.valid_until between $1 and $2
      and not exists (select from grants next
                      where (next.token_id = g.token_id or next.vehicle_id = g.vehicle_id)
                        and next.revoked_at is null and next.valid_from <= g.valid_until
                        and coalesce(next.valid_until, 'infinity') > g.valid_until)"""


def grant_expiry_alerts(services: Services) -> PeriodicTask:
    """Return the task that keeps these alerts. They belong to no site, so it also clears those of a removed site."""

    async def update() -> None:
        now = services.clock.now()
        async with transaction(services.pool) as db:
            present = {  # each names its grant and not its card, since alerts are open to all
                (AlertType.GRANT_EXPIRES, f"grant {key}"): Message("grant-ends-soon", level=level, at=until)
                for key, level, until in await db.fetch(_ENDING_SQL, now, now + _WARN_BEFORE)
            }
            await alerts.sync_alerts(db, None, present, now)
        await services.clock.sleep(1)  # changes come in bursts

    task = PeriodicTask("checking grants", update, services.clock, every_seconds=60)
    for topic in (ACCESS_CHANGED, FLEET_CHANGED):
        services.bus.subscribe(topic, task.wake)
    return task
