"""Between our EVSEs and their names in OCPI, for Sessions, CDRs, Commands and authorization."""

import re
from typing import NamedTuple

from csms.db.pool import Db
from csms.fleet.public.sites import IS_OFFERED_SQL, IS_PUBLISHED_SQL
from csms.roaming.ocpi.cpo.locations.mapping import evse_of, location_of
from csms.roaming.ocpi.cpo.locations.stored import EVSES_SQL, NO_SITE, read_evses, read_sites
from csms.roaming.ocpi.objects.cdrs import CdrLocation
from csms.roaming.ocpi.objects.locations import Connector, Evse, Location
from csms.roaming.ocpi.objects.types import Party
from csms.roaming.ocpi.transport.links import own_party

_NO_PARTY = Party("ZZ", "000")  # should the provider's have been emptied: a CDR is never lost for that


class Place(NamedTuple):
    """Where a car charges. `location.publish` says whether peers know the site."""

    location: Location  # with only this EVSE
    evse: Evse
    connector: Connector

    def as_cdr_location(self) -> CdrLocation:
        """Return it as a CDR has it."""
        location, connector = self.location, self.connector
        return CdrLocation(
            id=location.id,
            name=location.name,
            address=location.address[:45],
            city=location.city,
            postal_code=location.postal_code,
            country=location.country,
            coordinates=location.coordinates,
            evse_uid=self.evse.uid,
            evse_id=self.evse.evse_id or "#NA",
            connector_id=connector.id,
            connector_standard=connector.standard,
            connector_format=connector.format,
            connector_power_type=connector.power_type,
        )


class OwnEvse(NamedTuple):
    """An EVSE of ours that a peer has named."""

    id: int
    number: int
    charger_id: int
    ocpp_id: str


async def place_of(db: Db, evse_id: int, site_id: int | None = None) -> Place:
    """Return an EVSE's place, whether its site is public or not.

    Give a charging session's `site_id`, since its charger may have moved since.
    """
    (facts,) = await read_evses(db, "e.id = $1", evse_id)
    (site,) = await read_sites(db, site_id or facts.site_id)
    evse = evse_of(facts._replace(site_id=site.id))
    return Place(location_of(await own_party(db) or _NO_PARTY, site, [evse]), evse, evse.connectors[0])


async def site_at(db: Db, location_id: str) -> int | None:
    """Return the site of a published Location, or None."""
    if not re.fullmatch(r"[1-9]\d{0,17}", location_id):
        return None
    site_id: int | None = await db.fetchval(
        f"select id from sites s where id = $1 and {IS_PUBLISHED_SQL}", int(location_id)
    )
    return site_id


async def evse_at(db: Db, location_id: str, evse_uid: str | None, *, published_only: bool = True) -> OwnEvse | None:
    """Return the EVSE that a peer names, or None. Without a uid, it is the Location's only EVSE.

    To a peer, one that is not published does not exist, unless its own guest is there.
    """
    named = re.fullmatch(r"(0|[1-9]\d{0,17})(?: \1-([1-9]\d{0,17}))?", " ".join(filter(None, (location_id, evse_uid))))
    if not named or named[1] != location_id:
        return None
    site_id, evse_id = int(named[1]), named[2] and int(named[2])
    where = f"coalesce(s.id, {NO_SITE}) = $1 and e.id = $2" if evse_id else "s.id = $1 and $2::bigint is null"
    shown = f"{IS_PUBLISHED_SQL} and {IS_OFFERED_SQL}" if published_only else "c.state <> 'retired'"
    query = f"select e.id, e.number, c.id, c.ocpp_id from {EVSES_SQL} where {where} and {shown} limit 2"
    rows = await db.fetch(query, site_id, evse_id)
    return OwnEvse(*rows[0]) if len(rows) == 1 else None
