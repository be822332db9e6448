"""Reading the refusals of emergency vehicles from the event log."""

from datetime import datetime

from pydantic import Field

from csms.db.pool import Db
from csms.events.log import EventType
from csms.operations.declare import Output


class EmergencyRefusal(Output):
    at: datetime
    token: str
    provider: str | None = Field(description="A guest's home provider.")
    level: str = Field(description="The one that it had, or lately had.")
    site: str | None
    charger: str | None
    refused: str = Field(description="'charging', or only its 'level'.")
    cause: str


async def refusals(
    db: Db, since: datetime, until: datetime, site_ids: list[int] | None, *, most: int
) -> list[EmergencyRefusal]:
    rows = await db.fetch(
        """select e.at, e.details, s.name as site, c.ocpp_id as charger,
                  case e.kind when $4 then 'charging' else 'level' end as refused
           from events e left join sites s on s.id = e.site_id left join chargers c on c.id = e.charger_id
           where e.kind like 'priority.%' and e.kind in ($4, $5) and e.at between $1 and $2
             and ($3::bigint[] is null or e.site_id = any($3)) order by e.at, e.id limit $6""",
        since,
        until,
        site_ids,
        EventType.PRIORITY_REFUSED,
        EventType.PRIORITY_IGNORED,
        most,
    )
    return [EmergencyRefusal(**row["details"], **row) for row in rows]
