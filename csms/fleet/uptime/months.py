"""Adding up a month's uptime. The month is that of each site's time zone."""

from datetime import date

from pydantic import Field

from csms.db.pool import Db
from csms.operations.declare import Output

_UPTIME = """
    select c.ocpp_id as charger, s.name as site, c.id, c.replaced_by,
           round(floor(10000 * sum(hours * working) / nullif(sum(hours), 0)) / 100, 2) as uptime_percent,
           round(sum(hours), 2) as counted_hours, round(sum(hours * (not u.online)::int), 2) as offline_hours,
           round(sum(hours * u.online::int * (1 - working)), 2) as faulted_hours
    from uptime_spans u join chargers c on c.id = u.charger_id left join sites s on s.id = u.site_id,
         coalesce(s.timezone, (select provider_zone())) zone,
         lateral (select $1::date::timestamp at time zone zone, ($1::date + interval '1 month') at time zone zone,
                         coalesce(u.ended_at, (select looked_at from uptime_watch))) _ (first, last, until),
         lateral (select extract(epoch from least(until, last) - greatest(started_at, first))::numeric / 3600)
             __ (hours)
    where (u.ended_at is null or u.ended_at > $1::date - 2) and started_at < last and until > first
      and ($2::bigint is null or u.owner_id = $2) and ($3::bigint[] is null or u.site_id = any($3))
    group by c.id, c.ocpp_id, c.replaced_by, s.name order by lower(s.name), lower(c.ocpp_id)"""


class ChargerUptime(Output):
    """For how much of a month a charger was connected, and neither faulted nor unavailable."""

    site: str | None
    charger: str
    uptime_percent: float | None
    counted_hours: float = Field(description="The time in which it was in use, and the server was running.")
    offline_hours: float
    faulted_hours: float = Field(description="Faulted or unavailable. One of two connectors counts as half.")


async def uptime_in(
    db: Db, month: date, *, owner_id: int | None = None, site_ids: list[int] | None = None
) -> list[ChargerUptime]:
    """Return the uptime of each charger that was in use in a month. One that was moved has a row for each site."""
    return [ChargerUptime(**row) for row in await db.fetch(_UPTIME, month, owner_id, site_ids)]


async def chargers_in_use(db: Db, month: date, owner_id: int) -> int:
    """Count the chargers that were in use at an owner's sites in a month. One and its replacement count once."""
    replaced_by = {row["id"]: row["replaced_by"] for row in await db.fetch(_UPTIME, month, owner_id, None)}
    return sum(successor not in replaced_by for successor in replaced_by.values())
