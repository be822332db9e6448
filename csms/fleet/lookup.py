"""From the names that people type to the things they mean."""

from typing import NamedTuple

from csms.common.errors import Conflict, NotFound
from csms.db.pool import Db


class Place(NamedTuple):
    site_id: int
    circuit_id: int
    managed: bool


class Charger(NamedTuple):
    id: int
    ocpp_id: str
    state: str
    security_profile: int
    online: bool
    adopted: bool
    site_id: int | None
    site: str | None
    managed: bool


async def find_place(db: Db, site: str, circuit: str | None = None) -> Place:
    """A site's circuit; with no name, its root."""
    row = await db.fetchrow(
        """select s.id, case when $2::text is null then root.id else k.id end, root.limit_amps is not null
           from sites s join circuits root on root.site_id = s.id and root.parent_id is null
           left join circuits k on k.site_id = s.id and lower(k.name) = lower($2)
           where lower(s.name) = lower($1)""",
        site,
        circuit,
    )
    if row is None:
        raise NotFound(f"there is no site {site}; see csms site list", field="site")
    if row[1] is None:
        raise NotFound(f"the site {site} has no circuit {circuit}; see csms circuit list", field="circuit")
    return Place(*row)


async def _chargers(db: Db, condition: str, value: object) -> list[Charger]:
    rows = await db.fetch(
        f"""select c.id, c.ocpp_id, c.state, c.security_profile, c.online, c.adopted, s.id, s.name,
                   root.limit_amps is not null and s.mode = 'manage' and c.control <> 'none'
            from chargers c left join circuits k on k.id = c.circuit_id left join sites s on s.id = k.site_id
            left join circuits root on root.site_id = s.id and root.parent_id is null
            where {condition} order by lower(c.ocpp_id)""",
        value,
    )
    return [Charger(*row) for row in rows]


async def lookup_charger(db: Db, ocpp_id: str) -> Charger | None:
    return next(iter(await _chargers(db, "lower(c.ocpp_id) = lower($1)", ocpp_id)), None)


async def find_charger(db: Db, ocpp_id: str) -> Charger:
    charger = await lookup_charger(db, ocpp_id)
    if charger is None:
        raise NotFound(f"there is no charger {ocpp_id}; see csms charger list")
    return charger


def require_offline(charger: Charger) -> None:
    if charger.online:
        raise Conflict(f"{charger.ocpp_id} is online, so it may be drawing current; switch it off first")


async def site_and_free(db: Db, charger_id: int) -> tuple[int | None, bool]:
    """A charger's site, and whether it charges without a card."""
    ((site_id, free),) = await db.fetch(
        "select k.site_id, c.free from chargers c left join circuits k on k.id = c.circuit_id where c.id = $1",
        charger_id,
    )
    return site_id, free


async def chargers_at(db: Db, site_id: int) -> list[Charger]:
    return await _chargers(db, "s.id = $1 and c.state <> 'retired'", site_id)


async def connectors_of(db: Db, charger_id: int) -> list[tuple[int, int]]:
    """Each EVSE's number with each of its connectors'. One that has reported none is taken to have one."""
    rows = await db.fetch(
        """select e.number, coalesce(n.number, 1) from evses e
           left join connectors n on n.evse_id = e.id and n.number > 0 where e.charger_id = $1 order by 1, 2""",
        charger_id,
    )
    return [(evse, connector) for evse, connector in rows]
