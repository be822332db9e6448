"""Noting what each of a peer's Locations is found by, as it is stored."""

from csms.db.pool import Connection
from csms.roaming.ocpi.emsp.locations import search_keys
from csms.roaming.ocpi.objects.locations import Location
from csms.roaming.ocpi.sync.modules import Incoming, Received
from csms.roaming.ocpi.transport.links import Link
from csms.services import Services

_COLUMNS = "is_offered, is_public, allowed_to, latitude, longitude, city, codes, words"
# Most changes are of a status, and leave the row and its indexes as they are.
_STORE = f"""
    insert into ocpi_locations as l (id, peer_id, {_COLUMNS})
    select id, $1, is_offered, is_public, allowed_to, latitude, longitude, city, codes, array_to_tsvector(words)
    from jsonb_to_recordset($2) as (id bigint, is_offered boolean, is_public boolean, allowed_to jsonb,
                                    latitude float8, longitude float8, city text, codes text[], words text[])
    on conflict (id) do update set ({_COLUMNS}) = (select {_COLUMNS} from (select excluded.*) new)
    where l is distinct from excluded"""


def _row(row_id: int, location: Location) -> dict[str, object]:
    evses = [evse for evse in location.evses if not evse.is_removed]
    latitude, longitude = search_keys.position_of(location.coordinates) or (None, None)
    return {
        "id": row_id,
        "is_offered": bool(evses),
        "is_public": location.publish,
        "allowed_to": search_keys.allowed_tokens(location),
        "latitude": latitude,
        "longitude": longitude,
        "city": " ".join(search_keys.words_in(location.city[:100])),
        "codes": sorted({search_keys.code_key(evse.evse_id) for evse in evses if evse.evse_id}),
        "words": search_keys.words_of(location),
    }


async def _index(_: Services, db: Connection, link: Link, stored: list[Received[Location]]) -> None:
    await db.execute(_STORE, link.peer.id, [*{each.id: _row(each.id, each.object) for each in stored}.values()])


PARTNER_LOCATIONS = Incoming("locations", Location, stored=_index)
