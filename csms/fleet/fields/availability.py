"""Whether a car could charge at a connector, by what its charger has last reported."""

from typing import Literal

from pydantic import Field

from csms.db.pool import Db, Row
from csms.operations.declare import Output

Availability = Literal[
    "free", "in-use", "reserved", "out-of-service", "faulted", "offline", "never-connected", "switched-off", "unknown"
]

# Of the EVSE `e` on the charger `c`. It is an `Availability`, or `plugged-in` for a car that has not been started.
# Of several plugs on one EVSE, one that works is enough.
CONNECTOR_STATE_SQL = """(
    select case when c.state = 'commissioning' then 'never-connected'
                when c.state = 'switched-off' then 'switched-off'
                when not c.online then 'offline'
                when c.own_status = 'faulted' or e.tripped or (is_out and 'faulted' = any(statuses)) then 'faulted'
                when exists (select from sessions where evse_id = e.id and occupies and ended_at is null and allowed)
                    then 'in-use'
                when c.own_status = 'unavailable' or is_out then 'out-of-service'
                when 'occupied' = any(statuses) then 'plugged-in'
                when 'reserved' = any(statuses)
                     or exists (select from reservations where evse_id = e.id and state = 'active') then 'reserved'
                when 'available' = any(statuses) then 'free'
                else 'unknown' end
    from (select array_agg(status) as statuses, bool_and(status in ('faulted', 'unavailable')) as is_out
          from connectors where evse_id = e.id) plugs)"""

_AT_SITE = f"""
    select e.id, c.ocpp_id as charger, e.number as connector, c.free as needs_no_card,
           replace({CONNECTOR_STATE_SQL}, 'plugged-in', 'in-use') as availability
    from circuits k join chargers c on c.circuit_id = k.id join evses e on e.charger_id = c.id
    where k.site_id = $1 and c.state <> 'retired' order by lower(c.ocpp_id), e.number"""


class ConnectorAvailability(Output):
    """Whether a connector is free, or why not."""

    charger: str
    connector: int
    availability: Availability = Field(description="It is `unknown` until its charger has reported a status.")


async def connectors_at(db: Db, site_id: int) -> list[Row]:
    """Return a site's connectors: the fields of `ConnectorAvailability`, the EVSE's `id`, and `needs_no_card`."""
    return await db.fetch(_AT_SITE, site_id)
