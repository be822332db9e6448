"""Finding sites, circuits and chargers by the names that people type."""

from typing import NamedTuple

from csms.common.errors import Conflict, NotFound
from csms.db.pool import Db


class SiteCircuit(NamedTuple):
    """A circuit, and the site that it belongs to."""

    site_id: int
    circuit_id: int
    has_limit: bool  # the site has one, though it may only be observed


class Charger(NamedTuple):
    """What most operations need to know of a charger."""

    id: int
    ocpp_id: str
    state: str
    security_profile: int
    online: bool
    profiles_cleared: bool  # of its own, so it holds our limits
    site_id: int | None
    site: str | None
    is_controlled: bool  # we send it charging profiles


async def find_place(db: Db, site: str, circuit: str | None = None) -> SiteCircuit:
    """Return a site's circuit, or its main supply if no circuit is named. Raise `NotFound` if there is none."""
    query = """
        select s.id, case when $2::text is null then root.id else k.id end as circuit_id, root.limit_amps is not null
        from sites s join circuits root on root.site_id = s.id and root.parent_id is null
        left join circuits k on k.site_id = s.id and lower(k.name) = lower($2)
        where lower(s.name) = lower($1)"""
    row = await db.fetchrow(query, site, circuit)
    if row is None:
        raise NotFound("no-such-site", name=site, field="site")
    if row["circuit_id"] is None:
        raise NotFound("no-such-circuit", site=site, name=circuit, field="circuit")
    return SiteCircuit(*row)


async def _chargers(db: Db, condition: str, value: object) -> list[Charger]:
    query = f"""
        select c.id, c.ocpp_id, c.state, c.security_profile, c.online, c.adopted, s.id, s.name, is_controlled(c.id)
        from chargers c left join circuits k on k.id = c.circuit_id left join sites s on s.id = k.site_id
        where {condition} order by lower(c.ocpp_id)"""
    return [Charger(*row) for row in await db.fetch(query, value)]


async def lookup_charger(db: Db, ocpp_id: str) -> Charger | None:
    """Return the charger with this id in any letter case, or None."""
    return next(iter(await _chargers(db, "lower(c.ocpp_id) = lower($1)", ocpp_id)), None)


async def find_charger(db: Db, ocpp_id: str) -> Charger:
    """Return the charger with this id in any letter case, or raise `NotFound`."""
    if (charger := await lookup_charger(db, ocpp_id)) is None:
        raise NotFound("no-such-charger", id=ocpp_id)
    return charger


def require_offline(charger: Charger) -> None:
    """Raise `Conflict` if the charger is online."""
    if charger.online:
        raise Conflict("charger-still-online", charger=charger.ocpp_id)


async def site_and_free(db: Db, charger_id: int) -> tuple[int | None, bool]:
    """Return a charger's site, and whether it charges without a card."""
    query = "select k.site_id, c.free from chargers c left join circuits k on k.id = c.circuit_id where c.id = $1"
    ((site_id, free),) = await db.fetch(query, charger_id)
    return site_id, free


async def chargers_at(db: Db, site_id: int) -> list[Charger]:
    """Return a site's chargers, without the retired ones."""
    return await _chargers(db, "s.id = $1 and c.state <> 'retired'", site_id)


async def connectors_of(db: Db, charger_id: int) -> list[tuple[int, int]]:
    """Return a charger's connectors as (EVSE number, connector number). An EVSE that has reported none has one."""
    query = """select e.number, coalesce(n.number, 1) from evses e
               left join connectors n on n.evse_id = e.id and n.number > 0 where e.charger_id = $1 order by 1, 2"""
    return [(evse, connector) for evse, connector in await db.fetch(query, charger_id)]
