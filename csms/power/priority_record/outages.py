"""When each bay was offline or faulted. A card that its charger refuses meanwhile never reaches us."""

from datetime import datetime

from pydantic import Field

from csms.db.pool import Db
from csms.operations.declare import Output
from csms.operations.fields import Worded
from csms.power.priority_record import RecordFilter

# A charger is offline from when it was last heard. The trigger `bay_returned` ends that at the very moment.
_SYNC_SQL = """
    with bay as (select e.*, c.ocpp_id, c.online, c.last_seen_at, c.error, c.state, k.site_id
                 from bay_evses b join evses e on e.id = b.evse_id join chargers c on c.id = e.charger_id
                 left join circuits k on k.id = c.circuit_id where c.state <> 'retired'),
         found (id, code, error, since) as (
             select id, 'outage-offline', null, last_seen_at from bay where not online
             union all select id, 'outage-faulted', error, null from bay where online and error is not null
             union all select id, 'outage-ground-fault', null, null from bay where tripped
             union all select bay.id, case n.status when 'faulted' then 'outage-faulted' else 'outage-unavailable' end,
                              n.error, min(n.changed_at) from bay join connectors n on n.evse_id = bay.id
                       where online and not tripped and n.status in ('faulted', 'unavailable') group by 1, 2, 3),
         present as (select id, outage_message(code, error) as cause, since from found),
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


class BayOutage(Output):
    """A time in which an emergency bay could not be used."""

    started_at: datetime = Field(description="When it began. For an offline charger, this is when it was last heard.")
    ended_at: datetime | None
    seconds: int = Field(description="How long it lasted, or has lasted so far.")
    site: str | None
    charger: str
    connector: int
    cause: Worded


async def sync_outages(db: Db, now: datetime) -> None:
    """Open an outage for each bay that cannot be used now, and end the others."""
    await db.execute(_SYNC_SQL, now)


async def load_outages(db: Db, wanted: RecordFilter, now: datetime) -> list[BayOutage]:
    """Return the outages that lasted for a second or more, oldest first."""
    query = """select o.*, s.name as site, extract(epoch from coalesce(ended_at, $5) - started_at)::int as seconds
               from bay_outages o left join sites s on s.id = o.site_id
               where started_at <= $2 and coalesce(ended_at, $5) >= greatest($1, started_at + interval '1 second')
                 and ($3::bigint[] is null or o.site_id = any($3)) order by started_at, o.id limit $4"""
    return [BayOutage(**row) for row in await db.fetch(query, *wanted, now)]
