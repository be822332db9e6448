"""Recording how much of each charger works. A row is written only when that changes."""

from datetime import datetime, timedelta

from csms.common.tasks import PeriodicTask
from csms.db.pool import Db, transaction
from csms.fleet.fields.availability import CONNECTOR_STATE_SQL
from csms.services import Services

_EVERY_SECONDS = 60
_MAX_GAP = timedelta(minutes=3)  # between two looks. A longer one means that the server or its database was down
_TO_RECONNECT = timedelta(minutes=5)  # after that, a charger that is still offline is not counted for so long

# $1 is now, and $2 whether chargers have had their time to reconnect.
_RECORD = f"""
    with present as (
             select c.id, k.site_id, coalesce(s.owner_id, 1) as owner_id, c.online,
                    round(avg((c.online and {CONNECTOR_STATE_SQL} not in ('faulted', 'out-of-service'))::int), 4)
                    as working
             from chargers c join evses e on e.charger_id = c.id
             left join circuits k on k.id = c.circuit_id left join sites s on s.id = k.site_id
             where c.connections > 0 and c.state in ('active', 'switched-off') and (c.online or $2)
             group by c.id, k.site_id, s.owner_id),
         changed as (
             select p.*, u.id as open_id from present p
             full join (select * from uptime_spans where ended_at is null) u on u.charger_id = p.id
             where (p.site_id, p.owner_id, p.online, p.working)
                   is distinct from (u.site_id, u.owner_id, u.online, u.working)),
         ended as (update uptime_spans set ended_at = $1 where id in (select open_id from changed))
    insert into uptime_spans (charger_id, site_id, owner_id, online, working, started_at)
    select id, site_id, owner_id, online, working, $1 from changed where id is not null"""


async def record_uptime(db: Db, now: datetime, *, has_restarted: bool = False) -> None:
    """Look at every charger. What is seen holds until the next look, unless the server is down meanwhile."""
    last = await db.fetchrow("select watching_since, looked_at from uptime_watch for update")
    since = last["watching_since"] if last else now
    if last and (has_restarted or not timedelta() <= now - last["looked_at"] <= _MAX_GAP):
        await db.execute("update uptime_spans set ended_at = $1 where ended_at is null", last["looked_at"])
        since = now
    await db.execute(_RECORD, now, now - since >= _TO_RECONNECT)
    await db.execute(
        """insert into uptime_watch (watching_since, looked_at) values ($1, $2)
           on conflict (only_row) do update set watching_since = $1, looked_at = $2""",
        since,
        now,
    )


def uptime_task(services: Services) -> PeriodicTask:
    """Return the task that records the uptime. One node runs it."""
    is_first = True

    async def work() -> None:
        nonlocal is_first
        async with transaction(services.pool) as db:
            await record_uptime(db, services.clock.now(), has_restarted=is_first)
        is_first = False

    return PeriodicTask("recording uptime", work, services.clock, every_seconds=_EVERY_SECONDS)
