"""Partners' EVSEs as a driver finds them: by a code, or nearby."""

import re
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from csms.accounts.peers import peer_with_id, peers_named
from csms.authorization.tokens.spelling import split_short_form
from csms.common.errors import NotFound
from csms.db.pool import Db
from csms.roaming.ocpi.emsp.locations import PartnerEvse, find_evse, nearby, search_locations
from csms.roaming.ocpi.emsp.locations.index import PARTNER_LOCATIONS
from csms.roaming.ocpi.emsp.locations.search_keys import code_key
from csms.roaming.ocpi.emsp.tariffs import partner_tariff
from csms.roaming.ocpi.emsp.tokens.identity import own_token
from csms.roaming.ocpi.objects.locations import Connector, Evse, Location
from csms.roaming.ocpi.objects.tokens import OcpiToken
from csms.roaming.ocpi.objects.types import OcpiDisplayText, Party
from csms.roaming.ocpi.sync import received
from csms.roaming.ocpi.transport.links import Link, link_of
from csms.roaming.protocol import DriverAction, ListedCharger, ListedConnector, ListedSite, Position, ScannedCharger
from csms.services import Services
from csms.sessions.remote import ConnectorUse

_MAX_CHARGERS = 30  # that are shown of one site
_MAX_TEXT, _MAX_NOTE = 120, 512  # characters
_USES: dict[str, ConnectorUse] = {
    "AVAILABLE": "free",
    "BLOCKED": "in-use",
    "CHARGING": "in-use",
    "RESERVED": "reserved",
    **dict.fromkeys(("INOPERATIVE", "OUTOFORDER", "PLANNED"), "out-of-service"),
}
_ACTIONS: dict[str, DriverAction] = {
    "REMOTE_START_STOP_CAPABLE": "start",
    "RESERVABLE": "reserve",
    "UNLOCK_CAPABLE": "unlock",
}
_PLUGS = {
    "IEC_62196_T1": "Type 1",
    "IEC_62196_T1_COMBO": "CCS 1",
    "IEC_62196_T2": "Type 2",
    "IEC_62196_T2_COMBO": "CCS",
    "IEC_62196_T3A": "Type 3A",
    "IEC_62196_T3C": "Type 3C",
    "CHADEMO": "CHAdeMO",
    "DOMESTIC_F": "Schuko",
    "TESLA_R": "Tesla Roadster",
    "TESLA_S": "Tesla",
    "GBT_AC": "GB/T AC",
    "GBT_DC": "GB/T DC",
}
_CODE_BY_UID = re.compile(r"([A-Z]{2})\*([A-Z\d]{3})\*(.+?) / (.+)", re.IGNORECASE)
_ACTIVE_PEERS = (
    "select id from peers join ocpi_links on peer_id = id where state = 'active' and registered_at is not null"
)


def plain(text: str, limit: int = _MAX_TEXT) -> str:
    """Return a peer's text as one short line."""
    return " ".join("".join(each if each.isprintable() else " " for each in text).split())[:limit]


def in_language(texts: Sequence[OcpiDisplayText], language: str | None = None) -> str | None:
    """Return the text in a language, or else in English, or else the first."""
    wanted = (language or "en")[:2].lower()
    best = min(texts, key=lambda each: (each.language.lower() != wanted, each.language.lower() != "en"), default=None)
    return plain(best.text, _MAX_NOTE) or None if best else None


def plug_name(standard: str) -> str:
    """Return what drivers call a plug, in any language."""
    name = re.sub(r"^IEC_60309_2_\w+_(\d+)$", r"CEE \1 A", re.sub(r"^DOMESTIC_", "Type ", standard))
    return _PLUGS.get(standard) or plain(name.replace("_", " "), 30)


def code_of(party: Party, location_id: str, uid: str, evse: Evse | None) -> str:
    """Return the code that finds an EVSE: its id, or else its place in the partner's Locations."""
    evse_id = plain(evse.evse_id or "") if evse else ""
    return evse_id if code_key(evse_id) else f"{party}*{location_id} / {uid}"


def address_of(location: Location) -> str:
    """Return a Location's street and town."""
    return plain(f"{location.address}, {location.postal_code or ''} {location.city}")


def numbered(evse: Evse) -> dict[int, Connector]:
    """Return an EVSE's connectors by number. Ids that are not all numbers are counted through."""
    by_id = {int(each.id): each for each in evse.connectors if re.fullmatch(r"[1-9]\d{0,2}", each.id)}
    if len(by_id) == len(evse.connectors):
        return by_id
    return dict(enumerate(sorted(evse.connectors, key=lambda each: each.id.upper()), 1))


class Descriptions:
    """Describes EVSEs at one time. It reads each link and tariff once."""

    def __init__(self, db: Db, now: datetime) -> None:
        self._db, self._now = db, now
        self._links: dict[int, Link] = {}
        self._tariffs: dict[tuple[object, ...], dict[str, Any] | None] = {}

    async def link(self, peer_id: int) -> Link:
        """Return a peer's link."""
        if peer_id not in self._links:
            self._links[peer_id] = await link_of(self._db, await peer_with_id(self._db, peer_id))
        return self._links[peer_id]

    async def of(self, found: PartnerEvse) -> ListedCharger:
        """Describe an EVSE. Capabilities are optional, so one that lists none is tried."""
        link, location, evse = await self.link(found.peer_id), found.location, found.evse
        capabilities = evse.capabilities or ("REMOTE_START_STOP_CAPABLE", "UNLOCK_CAPABLE")
        offers = frozenset(action for name, action in _ACTIONS.items() if name in capabilities)
        connectors = {
            number: ListedConnector(
                plug_name(each.standard),
                each.max_power_w or None,
                await self._tariff(link, location.party, each.tariff_ids),
            )
            for number, each in numbered(evse).items()
        }
        operator = location.suboperator or location.operator
        return ListedCharger(
            code_of(location.party, location.id, evse.uid, evse),
            address_of(location),
            _USES.get(evse.status, "unknown"),
            connectors,
            offers if link.endpoint("commands", "RECEIVER") else frozenset(),
            plain(evse.physical_reference or "", 30) or None,
            plain(operator.name) if operator else None,
            in_language(evse.directions or location.directions or ()),
            location.is_closed(self._now),
        )

    async def _tariff(self, link: Link, party: Party, ids: Sequence[str]) -> dict[str, Any] | None:
        if (key := (link.peer.id, party, *ids)) not in self._tariffs:
            tariff = await partner_tariff(self._db, link.peer, party, ids, self._now)
            self._tariffs[key] = tariff.as_json() if tariff else None
        return self._tariffs[key]


class PartnerChargers:
    """Finds EVSEs for some of our tokens, since a Location may be shown only to those that it names."""

    def __init__(self, services: Services) -> None:
        self._services, self._pool = services, services.pool

    async def exist(self) -> bool:
        """Say whether an active peer has sent any."""
        query = f"""select exists (select from ({_ACTIVE_PEERS}) p, lateral (
                        select from ocpi_received where peer_id = p.id and module = 'locations' limit 1) one)"""
        return bool(await self._pool.fetchval(query))

    async def recognize(self, text: str, userids: Sequence[str]) -> ScannedCharger | None:
        """Read an EVSE's code, which may have a peer's id before it."""
        provider_id, rest = split_short_form(text) or ("", text)
        if provider_id.lower() == self._services.provider_id.lower():
            return None
        if (tokens := await self._tokens(userids)) is None:
            return None
        named = await peers_named(self._pool, provider_id) if provider_id else []
        if any(peer.protocol != "ocpi" for peer in named):
            return None
        if found := (await self.find(rest, tokens) if named else None) or await self.find(text, tokens):
            describe = Descriptions(self._pool, self._services.clock.now())
            listed = await describe.of(found)
            return ScannedCharger((await describe.link(found.peer_id)).peer, listed.code, None, listed)
        query = """select provider_id from peers join ocpi_parties on peer_id = id
                   where state = 'active' and country_code || party_id || 'E' = left($1, 6)"""
        if not named and (peer := await self._pool.fetchval(query, code_key(text))):
            raise NotFound("peer-knows-no-such-charger", peer=peer)
        return None

    async def find(self, code: str, tokens: Sequence[OcpiToken]) -> PartnerEvse | None:
        """Return the EVSE with a code. One that has no connector is of no use."""
        if parts := _CODE_BY_UID.fullmatch(code):
            party = Party(parts[1].upper(), parts[2].upper())
            active = {peer_id for (peer_id,) in await self._pool.fetch(_ACTIVE_PEERS)}
            for each in await received(self._pool, PARTNER_LOCATIONS, parts[3], party=party):
                evse = each.object.evse(parts[4]) if each.peer_id in active else None
                if each.object.publish and evse and evse.connectors and not evse.is_removed:
                    return PartnerEvse(each.peer_id, each.object, evse)
            return None
        found = await find_evse(self._pool, code, tokens)
        return found if found and found.evse.connectors else None

    async def near(self, where: Position | str, userids: Sequence[str], limit: int) -> list[ListedSite]:
        """Return the sites near a position, or with some words in their address."""
        tokens, describe = await self._tokens(userids) or [], Descriptions(self._pool, self._services.clock.now())
        if isinstance(where, Position):
            found = await nearby(self._pool, where.latitude, where.longitude, tokens, limit)
        else:
            found = await search_locations(self._pool, where, tokens, limit)
        sites = []
        for peer_id, location, meters in found:
            usable = [evse for evse in location.evses if evse.connectors and (location.publish or evse.evse_id)]
            shown = sorted(usable, key=lambda evse: evse.status != "AVAILABLE")[:_MAX_CHARGERS]
            if chargers := [await describe.of(PartnerEvse(peer_id, location, evse)) for evse in shown]:
                host, km = (await describe.link(peer_id)).peer, None if meters is None else meters / 1000
                sites.append(ListedSite(host, plain(location.name or "") or None, address_of(location), km, chargers))
        return sites

    async def _tokens(self, userids: Sequence[str]) -> list[OcpiToken] | None:
        """Return our tokens as peers know them, or None if there is no active peer."""
        if (peer_id := await self._pool.fetchval(_ACTIVE_PEERS)) is None:
            return None
        link = await link_of(self._pool, await peer_with_id(self._pool, peer_id))
        return [await own_token(self._pool, link, each, self._services.clock.now()) for each in userids]
