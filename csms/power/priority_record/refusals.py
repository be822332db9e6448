"""Reading the refusals of emergency vehicles from the event log."""

from datetime import datetime

from pydantic import Field

from csms.db.pool import Db
from csms.events.log import EventType
from csms.operations.declare import Output
from csms.operations.fields import Worded
from csms.power.priority_record import RecordFilter


class EmergencyRefusal(Output):
    """A time when an emergency vehicle was refused, or its level was not honoured."""

    at: datetime
    token: str
    provider: str | None = Field(description="A guest's home provider.")
    level: str = Field(description="The priority level that it had then, or shortly before.")
    site: str | None
    charger: str | None
    refused: str = Field(description="What was refused: 'charging', or only its 'level'.")
    cause: Worded


async def load_refusals(db: Db, wanted: RecordFilter) -> list[EmergencyRefusal]:
    """Return the refusals, oldest first."""
    query = """select e.at, e.details, s.name as site, c.ocpp_id as charger,
                      case e.kind when $5 then 'charging' else 'level' end as refused
               from events e left join sites s on s.id = e.site_id left join chargers c on c.id = e.charger_id
               where e.kind like 'priority.%' and e.kind in ($5, $6) and e.at between $1 and $2
                 and ($3::bigint[] is null or e.site_id = any($3)) order by e.at, e.id limit $4"""
    rows = await db.fetch(query, *wanted, EventType.PRIORITY_REFUSED, EventType.PRIORITY_IGNORED)
    return [EmergencyRefusal(**row["details"], **row) for row in rows]
