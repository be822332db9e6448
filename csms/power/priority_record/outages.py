"""When each bay was offline or faulted. A card that its charger refuses meanwhile never reaches us."""

from datetime import datetime

from pydantic import Field

from csms.db.pool import Db
from csms.operations.declare import Output

# A charger is offline from when it was last heard. The trigger `bay_returned` ends that at the very moment.
_KEEP = """
    with bay as (select e.*, c.ocpp_id, c.online, c.last_seen_at, c.error, c.state, k.site_id
                 from bay_evses b join evses e on e.id = b.evse_id join chargers c on c.id = e.charger_id
                 left join circuits k on k.id = c.circuit_id where c.state <> 'retired'),
         present as (
             select id, 'offline' as cause, last_seen_at as since from bay where not online
             union all select id, 'faulted: ' || error, null from bay where online and error is not null
             union all select id, 'off after a ground fault', null from bay where tripped
             union all select bay.id, concat_ws(': ', n.status, n.error), min(n.changed_at)
                       from bay join connectors n on n.evse_id = bay.id
                       where online and not tripped and n.status in ('faulted', 'unavailable') group by 1, 2),
         ended as (update bay_outages set ended_at = $1
                   where ended_at is null and (evse_id, cause) not in (select id, cause from present))
    insert into bay_outages (site_id, evse_id, charger, connector, cause, started_at)
    select site_id, id, ocpp_id, number, cause,
           greatest(coalesce(since, $1), (select max(ended_at) from bay_outages o
                                          where o.evse_id = bay.id and o.cause = present.cause))
    from present join bay using (id)
    where not exists (select from bay_outages o where o.evse_id = bay.id and o.cause = present.cause
                                                  and o.ended_at is null)
    on conflict do nothing"""


class Outage(Output):
    started_at: datetime = Field(description="For an offline charger, when it was last heard.")
    ended_at: datetime | None
    seconds: int = Field(description="For how long, or how long so far.")
    site: str | None
    charger: str
    connector: int
    cause: str


async def keep_outages(db: Db, now: datetime) -> None:
    await db.execute(_KEEP, now)


async def outages(
    db: Db, since: datetime, until: datetime, site_ids: list[int] | None, now: datetime, *, most: int
) -> list[Outage]:
    rows = await db.fetch(
        """select o.*, s.name as site, extract(epoch from coalesce(ended_at, $4) - started_at)::int as seconds
           from bay_outages o left join sites s on s.id = o.site_id
           where started_at <= $2 and coalesce(ended_at, $4) >= greatest($1, started_at + interval '1 second')
             and ($3::bigint[] is null or o.site_id = any($3)) order by started_at, o.id limit $5""",
        since,
        until,
        site_ids,
        now,
        most,
    )
    return [Outage(**row) for row in rows]
