"""What chargers say about themselves: that they are here, have booted, and what their connectors are doing."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

from csms.db.pool import Db
from csms.events.log import Event, Kind, append
from csms.fleet.lookup import site_and_free
from csms.fleet.topics import CHARGER_CHANGED
from csms.services import Services

MAX_EVSES = 64

# In order, so that two statements over many chargers cannot each wait for the other.
_LOCKED = "(select id from chargers where id = any($1) order by id for no key update) locked"
# It gives no row for an EVSE that we do not know yet.
_STORE_STATUS = """
    with evse as (select id, tripped, state_is_open, exists (
                      select from connectors where evse_id = e.id and number <> $3 and status = 'occupied') as beside
                  from evses e where charger_id = $1 and number = $2),
         status as (insert into connectors (evse_id, number, status, error, changed_at)
                    select id, $3, $4, $5, $6 from evse
                    on conflict (evse_id, number) do update set status = $4, error = $5, changed_at = $6
                    where (connectors.status, connectors.error) is distinct from ($4, $5)),
         reset as (update evses e set tripped = false from evse
                   where e.id = evse.id and evse.tripped and $4 = 'available' and not beside returning e.id)
    select $4 = 'available' and not beside, beside, state_is_open, exists (select from reset) from evse"""


class BootInfo(NamedTuple):
    vendor: str
    model: str
    serial_number: str | None
    firmware: str | None


class ConnectorStatus(NamedTuple):
    evse_number: int
    connector_number: int
    status: str  # available, occupied, reserved, unavailable or faulted
    error: str | None


class StatusChange(NamedTuple):
    is_empty: bool = False  # its EVSE is now without a car
    is_beside_a_car: bool = False  # another connector of its EVSE has one, so this one says nothing of that car
    ends_a_state: bool = False  # the status before it was kept for pricing


class ConnectionRecord(NamedTuple):
    number: int
    site_id: int | None
    lease: int | None  # of that site's controller


async def mark_stranded_offline(services: Services) -> None:
    """A server that has gone leaves its chargers marked as online."""
    for (charger_id,) in await services.pool.fetch(
        """update chargers set online = false, online_changed_at = $1
           where online and not exists (select from nodes where id = node_id) returning id""",
        services.clock.now(),
    ):
        services.bus.publish(CHARGER_CHANGED, None, key=charger_id)


async def record_connections(services: Services, arrivals: Sequence[tuple[int, str]]) -> list[ConnectionRecord | None]:
    """For each charger and its protocol. None if it was retired or removed meanwhile, or has come again since."""
    latest = {charger_id: index for index, (charger_id, _) in enumerate(arrivals)}
    rows = await services.pool.fetch(
        f"""with c as (update chargers c set online = true, online_changed_at = $3, last_seen_at = $3, node_id = $4,
                                             connections = connections + 1, state = 'active', protocol = new.protocol
                       from {_LOCKED} join unnest($1::bigint[], $2::text[]) new (id, protocol) using (id)
                       where c.id = new.id and state <> 'retired' returning c.id, connections, circuit_id)
            select c.id, connections, s.id, s.lease
            from c left join circuits k on k.id = c.circuit_id left join sites s on s.id = k.site_id""",
        [*latest],
        [arrivals[index][1] for index in latest.values()],
        services.clock.now(),
        services.node.id,
    )
    found = {latest[charger_id]: ConnectionRecord(*rest) for charger_id, *rest in rows}
    return [found.get(index) for index in range(len(arrivals))]


async def record_last_seen(db: Db, last_heard: dict[int, datetime]) -> None:
    await db.execute(
        f"""update chargers set last_seen_at = greatest(last_seen_at, heard.at)
            from {_LOCKED} join unnest($1::bigint[], $2::timestamptz[]) heard (id, at) using (id)
            where chargers.id = heard.id""",
        [*last_heard],
        [*last_heard.values()],
    )


async def record_disconnection(
    services: Services, charger_id: int, connection_number: int, last_heard: datetime
) -> None:
    """Does nothing if a newer connection has taken over."""
    await services.pool.execute(
        """update chargers set online = false, online_changed_at = $3, last_seen_at = $4
           where id = $1 and connections = $2""",
        charger_id,
        connection_number,
        services.clock.now(),
        last_heard,
    )
    services.bus.publish(CHARGER_CHANGED, None, key=charger_id)


async def record_boot(services: Services, charger_id: int, boot_info: BootInfo, protocol: str) -> bool:
    """Say whether it did so during a charging session."""
    is_in_use: bool = await services.pool.fetchval(
        """update chargers set boots = boots + 1, vendor = $2, model = $3, firmware = $5, protocol = $6, error = null,
               -- On profile 3 its certificate is checked against this, so a boot may not change it.
               serial_number = coalesce(case when security_profile = 3 then serial_number end, $4, serial_number)
           where id = $1 returning exists (select from sessions where charger_id = $1 and occupies)""",
        charger_id,
        *boot_info,
        protocol,
    )
    services.bus.publish(CHARGER_CHANGED, None, key=charger_id)
    return is_in_use


async def may_have_lost_limits(services: Services, charger_id: int) -> None:
    """For the controller, that is the same as a boot."""
    await services.pool.execute("update chargers set boots = boots + 1 where id = $1", charger_id)
    services.bus.publish(CHARGER_CHANGED, None, key=charger_id)


async def record_clock_error(db: Db, charger_id: int, behind_seconds: float) -> None:
    """Remember it for the times at which all of the charger's messages come from its queue."""
    await db.execute("update chargers set clock_behind_seconds = $2 where id = $1", charger_id, int(behind_seconds))


async def record_notice(services: Services, charger_id: int, what: str, details: dict[str, Any]) -> None:
    """Keep something that a charger reported and that needs no action of ours."""
    site_id, _ = await site_and_free(services.pool, charger_id)
    event = Event(
        Kind.CHARGER_NOTICE, services.clock.now(), site_id, charger_id, details={"what": what, "details": details}
    )
    await append(services.pool, event)


async def record_status(services: Services, charger_id: int, report: ConnectorStatus) -> StatusChange:
    """Store a status. EVSE 0 is the charger as a whole."""
    if report.error:
        await record_notice(services, charger_id, "fault", report._asdict())
    if report.evse_number == 0:
        error = report.error or (report.status if report.status in ("faulted", "unavailable") else None)
        error_before = await services.pool.fetchval(
            "update chargers set error = $2 where id = $1 returning (select error from chargers where id = $1)",
            charger_id,
            error,
        )
        return StatusChange(ends_a_state=error_before is not None)
    values = charger_id, *report, services.clock.now()
    is_new = not (rows := await services.pool.fetch(_STORE_STATUS, *values))
    if is_new:
        await ensure_evse(services.pool, charger_id, report.evse_number)
        rows = await services.pool.fetch(_STORE_STATUS, *values)
    *change, was_tripped = rows[0]
    if was_tripped or is_new:
        services.bus.publish(CHARGER_CHANGED, None, key=charger_id)
    return StatusChange(*change)


async def record_ground_fault(services: Services, charger_id: int, evse_number: int) -> None:
    """It takes an EVSE out until its car is unplugged. EVSE 0 stands for all that have a car."""
    await services.pool.execute(
        """update evses e set tripped = true where charger_id = $1
           and (number = $2 or $2 = 0 and exists (select from sessions where evse_id = e.id and occupies))""",
        charger_id,
        evse_number,
    )
    services.bus.publish(CHARGER_CHANGED, None, key=charger_id)


async def ensure_evse(db: Db, charger_id: int, number: int) -> tuple[int, bool]:
    """An EVSE's key, and whether it is new. One that the operator left out draws current all the same."""
    if evse_id := await db.fetchval("select id from evses where charger_id = $1 and number = $2", charger_id, number):
        return evse_id, False
    evse_id = await db.fetchval(
        """insert into evses (charger_id, number, kind, max_amps, max_power_w)
           select $1, $2, max(kind), max(max_amps), max(max_power_w) from evses where charger_id = $1
           on conflict (charger_id, number) do update set number = $2 returning id""",
        charger_id,
        number,
    )
    return evse_id, True
