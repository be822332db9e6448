"""Finding peers' chargers for a driver: by an EVSE's id, by position, or by words.

Each takes the driver's `tokens`, since a Location that is not public is shown only to those that it names.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple
from urllib.parse import unquote

from csms.common.errors import Conflict
from csms.db.pool import Db, Row
from csms.roaming.ocpi.emsp.locations import search_keys
from csms.roaming.ocpi.emsp.locations.search_keys import EARTH_RADIUS_M, code_key
from csms.roaming.ocpi.objects.locations import Evse, Location
from csms.roaming.ocpi.objects.tokens import OcpiToken

MAX_FOUND = 20
_RADII_M = (2000, 10_000, 50_000)  # the next is tried while too few are found
_MAX_ROUTES = 3  # by which one Location is expected to come, such as directly and through two hubs

_SHOWN = """l.is_offered
    and l.peer_id in (select id from peers join ocpi_links on peer_id = id
                      where state = 'active' and registered_at is not null)
    and (l.is_public or exists (select from jsonb_array_elements(l.allowed_to) allowed, jsonb_array_elements($1) token
                                where token @> allowed))"""
_DISTANCE = f"""{2 * EARTH_RADIUS_M} * asin(least(1, sqrt(
    sind((latitude - $2) / 2) ^ 2 + cosd(latitude) * cosd($2) * sind((longitude - $3) / 2) ^ 2)))"""
_IN_BOXES = """(point(longitude, latitude) <@ box(point($5, $6), point($7, $8))
                or point(longitude, latitude) <@ box(point($9, $10), point($11, $12)))"""


class PartnerLocation(NamedTuple):
    """A Location, without its removed EVSEs, and the peer that it came from."""

    peer_id: int
    location: Location
    distance_m: float | None = None


class PartnerEvse(NamedTuple):
    """An EVSE, its Location, and the peer that it came from."""

    peer_id: int
    location: Location
    evse: Evse


async def find_evse(db: Db, code: str, tokens: Sequence[OcpiToken] = ()) -> PartnerEvse | None:
    """Return the EVSE whose id was typed, or is in a scanned URL. Raise `Conflict` if it may be one of several."""
    codes, text = search_keys.codes_in(code), unquote(code).upper()
    found = [
        PartnerEvse(peer_id, location, evse)
        for peer_id, location, _ in _distinct(await _fetch(db, tokens, "codes && $2", "id", MAX_FOUND, [*codes]))
        for evse in location.evses
        if code_key(evse.evse_id or "") in codes
    ]
    preferences: list[Callable[[str, Location], bool]] = [
        lambda evse_id, location: code_key(evse_id).startswith("".join(location.party)),  # over a copy by another party
        lambda evse_id, _: "*" in evse_id and evse_id.upper() in text,  # E1*23 is not E12*3
    ]
    for is_better in preferences:
        found = [each for each in found if is_better(each.evse.evse_id or "", each.location)] or found
    if len(found) > 1:
        places = [f"{each.evse.evse_id} ({each.location.address}, {each.location.city})" for each in found[:3]]
        raise Conflict("ocpi-evse-ambiguous", places=places)
    return found[0] if found else None


async def nearby(
    db: Db, latitude: float, longitude: float, tokens: Sequence[OcpiToken] = (), limit: int = MAX_FOUND
) -> list[PartnerLocation]:
    """Return the nearest Locations within 50 km, the nearest first."""
    condition = f"{_IN_BOXES} and {_DISTANCE} <= $4"
    for meters in _RADII_M:
        here, beyond = search_keys.boxes_around(latitude, longitude, meters)
        values = latitude, longitude, meters, *here, *beyond
        rows = await _fetch(db, tokens, condition, "distance_m, id", limit, *values, distance=_DISTANCE)
        if len(rows) >= limit * _MAX_ROUTES or len({(row["party"], row["key"]) for row in rows}) >= limit:
            break
    return _distinct(rows)[:limit]


async def search_locations(
    db: Db, text: str, tokens: Sequence[OcpiToken] = (), limit: int = MAX_FOUND
) -> list[PartnerLocation]:
    """Return the Locations whose name, street, town and postal code have all these words, or words that so begin.

    Those in a town of just that name come first, and then those that have the words whole.
    """
    if not (begun := search_keys.text_query(text)):
        return []
    order = "city <> $3, not words @@ $4::text::tsquery, city, id"
    values = begun, " ".join(search_keys.words_in(text)), begun.replace(":*", "")
    return _distinct(await _fetch(db, tokens, "words @@ $2::text::tsquery", order, limit, *values))[:limit]


async def _fetch(
    db: Db, tokens: Sequence[OcpiToken], condition: str, order: str, limit: int, *values: object, distance: str = "null"
) -> list[Row]:
    query = f"""
        select r.peer_id, r.party, r.key, r.document, distance_m,
               exists (select from ocpi_parties where peer_id = r.peer_id and role = 'HUB') as is_by_hub
        from (select id, city, words, ({distance})::float8 as distance_m from ocpi_locations l
              where {condition} and {_SHOWN} order by {order} limit {limit * _MAX_ROUTES}) l
        join ocpi_received r using (id) order by {order}"""
    return await db.fetch(query, [*map(search_keys.token_fields, tokens)], *values)


def _distinct(rows: Sequence[Row]) -> list[PartnerLocation]:
    """Return each Location once. Where it came by several routes, a direct link counts before a hub."""
    best: dict[tuple[str, str], Row] = {}
    for row in rows:
        key = row["party"], row["key"]
        best[key] = min(best.get(key, row), row, key=lambda each: (each["is_by_hub"], each["peer_id"]))
    found = []
    for row in best.values():
        location = Location.model_validate(row["document"])
        offered = location.changed(evses=[evse for evse in location.evses if not evse.is_removed])
        found.append(PartnerLocation(row["peer_id"], offered, row["distance_m"]))
    return found
