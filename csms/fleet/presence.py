"""What chargers say about themselves: that they are here, have booted, and what their connectors are doing."""

from typing import NamedTuple

from csms.fleet.signals import CHARGER_CHANGED
from csms.operations.context import Services
from csms.store.database import Db

MOST_EVSES = 64


class Nameplate(NamedTuple):
    vendor: str
    model: str
    serial_number: str | None
    firmware: str | None


class ConnectorStatus(NamedTuple):
    evse_number: int
    connector_number: int
    status: str  # available, occupied, reserved, unavailable or faulted
    error: str | None


async def mark_all_offline(db: Db) -> None:
    """A server that was killed leaves its chargers marked as online."""
    await db.execute("update chargers set online = false where online")


async def connected(services: Services, charger_id: int, protocol: str) -> int | None:
    """The number of this connection, or None for a charger that was retired or removed meanwhile."""
    number: int | None = await services.pool.fetchval(
        """update chargers set online = true, online_changed_at = $3, connections = connections + 1,
                               state = 'active', protocol = $2
           where id = $1 and state <> 'retired' returning connections""",
        charger_id,
        protocol,
        services.clock.now(),
    )
    return number


async def disconnected(services: Services, charger_id: int, connection_number: int) -> None:
    """Does nothing if a newer connection has taken over."""
    await services.pool.execute(
        "update chargers set online = false, online_changed_at = $3 where id = $1 and connections = $2",
        charger_id,
        connection_number,
        services.clock.now(),
    )
    services.bus.publish(CHARGER_CHANGED, None, key=charger_id)


async def booted(services: Services, charger_id: int, nameplate: Nameplate) -> None:
    await services.pool.execute(
        """update chargers set boots = boots + 1, vendor = $2, model = $3, serial_number = $4, firmware = $5
           where id = $1""",
        charger_id,
        *nameplate,
    )
    services.bus.publish(CHARGER_CHANGED, None, key=charger_id)


async def status_changed(services: Services, charger_id: int, news: ConnectorStatus) -> None:
    evse_id, is_new = await ensure_evse(services.pool, charger_id, news.evse_number)
    await services.pool.execute(
        """insert into connectors (evse_id, number, status, error, changed_at) values ($1, $2, $3, $4, $5)
           on conflict (evse_id, number) do update set status = $3, error = $4, changed_at = $5
           where (connectors.status, connectors.error) is distinct from ($3, $4)""",
        evse_id,
        news.connector_number,
        news.status,
        news.error,
        services.clock.now(),
    )
    if is_new:
        services.bus.publish(CHARGER_CHANGED, None, key=charger_id)


async def ensure_evse(db: Db, charger_id: int, number: int) -> tuple[int, bool]:
    """An EVSE's key, and whether it is new. One that the operator left out draws current all the same."""
    if evse_id := await db.fetchval("select id from evses where charger_id = $1 and number = $2", charger_id, number):
        return evse_id, False
    evse_id = await db.fetchval(
        """insert into evses (charger_id, number, max_amps)
           select $1, $2, max(max_amps) from evses where charger_id = $1
           on conflict (charger_id, number) do update set number = $2 returning id""",
        charger_id,
        number,
    )
    return evse_id, True
