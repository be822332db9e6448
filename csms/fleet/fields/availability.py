"""Whether a car could charge at each connector of a site, by what its charger has last reported."""

from typing import Literal

from pydantic import Field

from csms.db.pool import Db, Row
from csms.operations.declare import Output

Availability = Literal[
    "free", "in-use", "reserved", "out-of-service", "faulted", "offline", "never-connected", "switched-off", "unknown"
]

_AT_SITE = """
    select e.id, c.ocpp_id as charger, e.number as connector, c.free as needs_no_card,
           case when c.state = 'commissioning' then 'never-connected'
                when c.state = 'switched-off' then 'switched-off'
                when not c.online then 'offline'
                when c.error <> 'unavailable' or e.tripped or 'faulted' = any(n.statuses) then 'faulted'
                when 'occupied' = any(n.statuses) or exists (select from sessions where evse_id = e.id and occupies)
                    then 'in-use'
                when c.error = 'unavailable' or 'unavailable' = all(n.statuses) then 'out-of-service'
                when 'reserved' = any(n.statuses)
                     or exists (select from reservations where evse_id = e.id and state = 'active') then 'reserved'
                when 'available' = any(n.statuses) then 'free'
                else 'unknown' end as availability
    from circuits k join chargers c on c.circuit_id = k.id join evses e on e.charger_id = c.id,
    lateral (select array_agg(status) as statuses from connectors where evse_id = e.id) n
    where k.site_id = $1 and c.state <> 'retired' order by lower(c.ocpp_id), e.number"""


class ConnectorAvailability(Output):
    """Whether a connector is free, or why not."""

    charger: str
    connector: int
    availability: Availability = Field(description="It is `unknown` until its charger has reported a status.")


async def connectors_at(db: Db, site_id: int) -> list[Row]:
    """Return a site's connectors: the fields of `ConnectorAvailability`, the EVSE's `id`, and `needs_no_card`."""
    return await db.fetch(_AT_SITE, site_id)
