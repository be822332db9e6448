"""Storing what chargers report about themselves: connections, boots, and the status of their connectors."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

from csms.db.pool import Db
from csms.events.log import Event, EventType, append
from csms.fleet.lookup import site_and_free
from csms.fleet.topics import CHARGER_CHANGED, PUBLISHED_CHARGER_CHANGED, PublishedCharger
from csms.services import Services

MAX_EVSES = 64
LIMITS_MAY_BE_LOST_SQL = "boots = boots + 1"
"""For an update of `chargers`. Each limit is stored with this count, and is trusted only while the count stays."""

_LOCKED = "(select id from chargers where id = any($1) order by id for no key update) locked"
"""Locks the chargers `$1` in order, so that two statements over many of them cannot deadlock."""
_EMPTY = "('available', 'reserved')"
_STORE_STATUS = f"""
    with evse as (select id, tripped, state_is_open, is_published, exists (
                      select from connectors where evse_id = e.id and number <> $3 and status = 'occupied') as beside
                  from evses e where charger_id = $1 and number = $2),
         status as (insert into connectors (evse_id, number, status, error, changed_at)
                    select id, $3, $4, $5, $6 from evse
                    on conflict (evse_id, number) do update set status = $4, error = $5, changed_at = $6,
                        plugged_at = case when connectors.status in {_EMPTY} and $4 not in {_EMPTY}
                                          then $6 else connectors.plugged_at end
                    where (connectors.status, connectors.error) is distinct from ($4, $5)),
         reset as (update evses e set tripped = false from evse
                   where e.id = evse.id and evse.tripped and $4 = 'available' and not beside returning e.id)
    select $4 = 'available' and not beside, beside, state_is_open, exists (select from reset), is_published
    from evse"""
"""Stores a connector's status. It gives no row for an EVSE that we do not know yet."""


class ProtocolInfo(NamedTuple):
    """What is stored of the OCPP version that a charger speaks."""

    name: str  # for people; no code outside the gateway reads it
    shows_costs: bool  # it takes `ShowCost` and `ShowMessage`


class BootInfo(NamedTuple):
    """What a charger says of itself in its BootNotification."""

    vendor: str
    model: str
    serial_number: str | None
    firmware: str | None


class ConnectorStatus(NamedTuple):
    """The status that a charger reports for one connector."""

    evse_number: int
    connector_number: int
    status: str  # available, occupied, reserved, unavailable or faulted
    error: str | None


class StatusChange(NamedTuple):
    """What a new status means for the charging session on that EVSE."""

    is_empty: bool = False  # its EVSE is now without a car
    is_beside_a_car: bool = False  # another connector of its EVSE has one, so this one says nothing of that car
    ends_a_state: bool = False  # the status before it was kept for pricing


class ConnectionRecord(NamedTuple):
    """A connection that has been stored, with the site that the charger is on."""

    number: int  # counts the connections of this charger, over all nodes
    site_id: int | None
    lease: int | None  # of that site's controller


async def mark_stranded_offline(services: Services) -> None:
    """Mark as offline the chargers of any node that has gone."""
    query = """update chargers set online = false, online_changed_at = $1
               where online and not exists (select from nodes where id = node_id) returning id"""
    for (charger_id,) in await services.pool.fetch(query, services.clock.now()):
        services.bus.publish(CHARGER_CHANGED, None, key=charger_id)


async def record_connections(
    services: Services, arrivals: Sequence[tuple[int, ProtocolInfo]]
) -> list[ConnectionRecord | None]:
    """Mark these chargers as online, and number their connections.

    The result is None for a charger that was retired or removed meanwhile, or that comes again later in the list.
    """
    latest = {charger_id: index for index, (charger_id, _) in enumerate(arrivals)}
    charger_ids, protocols = zip(*(arrivals[index] for index in latest.values()), strict=True)
    names, shows_costs = zip(*protocols, strict=True)
    query = f"""
        with c as (update chargers c set online = true, online_changed_at = $4, last_seen_at = $4, node_id = $5,
                                         connections = connections + 1, state = 'active', protocol = new.protocol,
                                         shows_costs = new.shows_costs
                   from {_LOCKED}
                   join unnest($1::bigint[], $2::text[], $3::boolean[]) new (id, protocol, shows_costs) using (id)
                   where c.id = new.id and state <> 'retired' returning c.id, connections, circuit_id)
        select c.id, connections, s.id, s.lease
        from c left join circuits k on k.id = c.circuit_id left join sites s on s.id = k.site_id"""
    rows = await services.pool.fetch(query, charger_ids, names, shows_costs, services.clock.now(), services.node.id)
    found = {latest[charger_id]: ConnectionRecord(*rest) for charger_id, *rest in rows}
    return [found.get(index) for index in range(len(arrivals))]


async def record_last_seen(db: Db, last_heard: dict[int, datetime]) -> None:
    """Store when each of these chargers was last heard from."""
    query = f"""update chargers set last_seen_at = greatest(last_seen_at, heard.at)
                from {_LOCKED} join unnest($1::bigint[], $2::timestamptz[]) heard (id, at) using (id)
                where chargers.id = heard.id"""
    await db.execute(query, [*last_heard], [*last_heard.values()])


async def record_disconnection(services: Services, charger_id: int, connection: int, last_heard: datetime) -> None:
    """Mark a charger as offline, unless a connection with a newer number has taken over."""
    query = """update chargers set online = false, online_changed_at = $3, last_seen_at = $4
               where id = $1 and connections = $2"""
    await services.pool.execute(query, charger_id, connection, services.clock.now(), last_heard)
    services.bus.publish(CHARGER_CHANGED, None, key=charger_id)


async def record_boot(services: Services, charger_id: int, boot_info: BootInfo, protocol: ProtocolInfo) -> bool:
    """Store a boot, after which the charger may have lost its limits. Say whether a charging session was running."""
    query = f"""
        update chargers set {LIMITS_MAY_BE_LOST_SQL}, vendor = $2, model = $3, firmware = $5, error = null,
            own_status = null, protocol = $6, shows_costs = $7,
            -- On profile 3 its certificate is checked against this, so a boot may not change it.
            serial_number = coalesce(case when security_profile = 3 then serial_number end, $4, serial_number)
        where id = $1 returning exists (select from sessions where charger_id = $1 and occupies)"""
    is_in_use: bool = await services.pool.fetchval(query, charger_id, *boot_info, *protocol)
    services.bus.publish(CHARGER_CHANGED, None, key=charger_id)
    return is_in_use


async def invalidate_limits(services: Services, charger_id: int) -> None:
    """Make the controller send a charger's limits again, as it does after a boot."""
    await services.pool.execute(f"update chargers set {LIMITS_MAY_BE_LOST_SQL} where id = $1", charger_id)
    services.bus.publish(CHARGER_CHANGED, None, key=charger_id)


async def record_clock_error(db: Db, charger_id: int, behind_seconds: float) -> None:
    """Store how far a charger's clock is behind, for times when all of its messages come from its queue."""
    await db.execute("update chargers set clock_behind_seconds = $2 where id = $1", charger_id, int(behind_seconds))


async def record_notice(services: Services, charger_id: int, what: str, details: dict[str, Any]) -> None:
    """Keep something that a charger reported and that needs no action of ours, for `csms charger events`."""
    site_id, _ = await site_and_free(services.pool, charger_id)
    notice, now = {"what": what, "details": details}, services.clock.now()
    await append(services.pool, Event(EventType.CHARGER_NOTICE, now, site_id, charger_id, details=notice))


async def record_status(services: Services, charger_id: int, report: ConnectorStatus) -> StatusChange:
    """Store a connector's status. EVSE 0 is the charger as a whole."""
    if report.error:
        await record_notice(services, charger_id, "fault", report._asdict())
    if report.evse_number == 0:
        error = report.error or (report.status if report.status in ("faulted", "unavailable") else None)
        query = """update chargers set error = $2, own_status = $3 where id = $1
                   returning (select error from chargers where id = $1),
                             exists (select from evses where charger_id = $1 and is_published)"""
        row = await services.pool.fetchrow(query, charger_id, error, report.status)
        error_before, is_published = row or (None, False)
        if is_published:
            services.bus.publish(PUBLISHED_CHARGER_CHANGED, PublishedCharger(charger_id))
        return StatusChange(ends_a_state=error_before is not None)
    values = charger_id, *report, services.clock.now()
    is_new = not (rows := await services.pool.fetch(_STORE_STATUS, *values))
    if is_new:
        await ensure_evse(services.pool, charger_id, report.evse_number)
        rows = await services.pool.fetch(_STORE_STATUS, *values)
    *change, was_tripped, is_published = rows[0]
    if is_published:
        services.bus.publish(PUBLISHED_CHARGER_CHANGED, PublishedCharger(charger_id))
    if was_tripped or is_new:
        services.bus.publish(CHARGER_CHANGED, None, key=charger_id)
    return StatusChange(*change)


async def record_ground_fault(services: Services, charger_id: int, evse_number: int) -> None:
    """Take an EVSE out of use until its car is unplugged. EVSE 0 stands for all that have a car."""
    query = """update evses e set tripped = true where charger_id = $1
               and (number = $2 or $2 = 0 and exists (select from sessions where evse_id = e.id and occupies))"""
    await services.pool.execute(query, charger_id, evse_number)
    services.bus.publish(CHARGER_CHANGED, None, key=charger_id)


async def ensure_evse(db: Db, charger_id: int, number: int) -> int:
    """Return an EVSE's key, and add the EVSE if need be. One that the operator left out draws current too."""
    find = "select id from evses where charger_id = $1 and number = $2"
    add = """insert into evses (charger_id, number, kind, max_amps, max_power_w)
             select $1, $2, max(kind), max(max_amps), max(max_power_w) from evses where charger_id = $1
             on conflict (charger_id, number) do update set number = $2 returning id"""
    return int(await db.fetchval(find, charger_id, number) or await db.fetchval(add, charger_id, number))
