"""Keeping our published Locations as the sites are now. Each peer has its own, since `tariff_ids` differ by peer."""

import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from csms.bus import Unsubscribe
from csms.fleet.public.equipment import EquipmentReader
from csms.fleet.public.sites import IS_PUBLISHED_SQL
from csms.fleet.topics import CHARGER_CHANGED, FLEET_CHANGED, PUBLISHED_CHARGER_CHANGED, SITE_CHANGED, PublishedCharger
from csms.roaming.ocpi.cpo.locations.changes import status_patches, withdrawn
from csms.roaming.ocpi.cpo.locations.mapping import evse_of, location_of, removed, uid_of
from csms.roaming.ocpi.cpo.locations.stored import EVSES_SQL, EvseFacts, SiteFacts, read_evses, read_sites
from csms.roaming.ocpi.cpo.tariffs.offers import tariff_ids
from csms.roaming.ocpi.objects.locations import Evse
from csms.roaming.ocpi.objects.types import Party
from csms.roaming.ocpi.sync import Key, Outgoing, publish, withdraw_others
from csms.roaming.ocpi.sync.modules import is_suspended, receivers_of
from csms.roaming.ocpi.sync.publishing import PUBLISHED
from csms.roaming.ocpi.transport.links import registered_links
from csms.services import Services
from csms.tariffs.versions import PRICES_CHANGED

_SITES_AT_ONCE = 50
_MARK_PUBLISHED = f"""
    update evses set is_published = not is_published where id in (
        select e.id from {EVSES_SQL} where e.is_published <> coalesce({IS_PUBLISHED_SQL}, false)
        order by e.id for no key update of e)"""
_FORMER_EVSES = """
    select key, evse from ocpi_published, jsonb_array_elements(document->'evses') evse
    where module = 'locations' and peer_id = $1 and key = any($2) and evse->>'uid' not in (select unnest($3::text[]))
    order by evse->>'uid'"""


class _PeerTerms(NamedTuple):
    """What a peer's Locations depend on, besides the sites."""

    us: Party
    tariff_ids: dict[int, list[str]]  # by EVSE


class LocationPublisher:
    """Remembers the published sites, so that a new status costs work only for its own site."""

    def __init__(self, services: Services) -> None:
        self._services, self.equipment = services, EquipmentReader(services)
        self._sites: dict[int, SiteFacts] = {}
        self._evses: dict[int, dict[int, EvseFacts]] = {}  # by site, also those that are not offered
        self._evse_ids: dict[int, set[int]] = {}  # by charger
        self._readers: dict[int, _PeerTerms] = {}  # by peer
        self._watched: dict[int, Unsubscribe] = {}  # by charger
        self.module = Outgoing(
            "locations",
            self._refresh,
            topics=[PUBLISHED_CHARGER_CHANGED, SITE_CHANGED, FLEET_CHANGED, PRICES_CHANGED, PUBLISHED],
            pause_seconds=0.5,
            is_binding=lambda location: not location["publish"],
            withdrawn_as=withdrawn,
            patch=status_patches,
        )

    async def _refresh(self, _: Services, messages: Sequence[object] | None) -> None:
        if messages is None:
            self._readers = {}  # another node may have published meanwhile
        others = {each for each in messages or () if not isinstance(each, PublishedCharger)}
        if messages is None or others & {None, "tariffs"} or not others.isdisjoint(self._sites):
            await self._reload()
        elif charger_ids := {each.charger_id for each in messages if isinstance(each, PublishedCharger)}:
            await self._update(charger_ids)

    async def _update(self, charger_ids: set[int]) -> None:
        """Publish the sites at which one of these chargers has changed."""
        evses = await self._read_evses(f"c.id = any($1) and {IS_PUBLISHED_SQL}", charger_ids)
        known = {evse_id for charger_id in charger_ids for evse_id in self._evse_ids.get(charger_id, ())}
        if known != {each.id for each in evses} or any(e.id not in self._evses.get(e.site_id, ()) for e in evses):
            await self._reload()  # an EVSE has come, gone or moved
            return
        changed = [each for each in evses if each != self._evses[each.site_id][each.id]]
        for each in changed:
            self._evses[each.site_id][each.id] = each
        for peer_id in self._readers:
            await self._publish(peer_id, sorted({each.site_id for each in changed}))

    async def _reload(self) -> None:
        """Read all published sites, and publish those that have changed."""
        services, pool, now = self._services, self._services.pool, self._services.clock.now()
        await pool.execute(_MARK_PUBLISHED)
        old_sites, old_evses, old_readers = self._sites, self._evses, self._readers
        self._sites = {site.id: site for site in await read_sites(pool)}
        self._evses, self._evse_ids, self._readers = {site_id: {} for site_id in self._sites}, defaultdict(set), {}
        for evse in await self._read_evses("s.id = any($1)", [*self._sites]):
            self._evses[evse.site_id][evse.id] = evse
            self._evse_ids[evse.charger_id].add(evse.id)
        self._watch_chargers()
        changed = [n for n in self._sites if (self._sites[n], self._evses[n]) != (old_sites.get(n), old_evses.get(n))]
        for link in await registered_links(pool):
            peer_id, is_reader = link.peer.id, bool(receivers_of(link, self.module.name))
            if is_reader and not is_suspended(link):
                reader = self._readers[peer_id] = _PeerTerms(link.us, await tariff_ids(pool, peer_id, now))
                await self._publish(peer_id, changed if reader == old_readers.get(peer_id) else [*self._sites])
            await withdraw_others(services, self.module, {Key(str(n)) for n in self._sites if is_reader}, peer_id)

    async def _read_evses(self, condition: str, value: object) -> list[EvseFacts]:
        evses = await read_evses(self._services.pool, condition, value)
        self.equipment.ask(each.charger_id for each in evses if each.is_unasked and each.is_offered)
        return evses

    def _watch_chargers(self) -> None:
        """Hear when a published charger connects, disconnects, or starts or ends a charging session."""
        for charger_id in self._watched.keys() - self._evse_ids.keys():
            self._watched.pop(charger_id)()
        for charger_id in self._evse_ids.keys() - self._watched.keys():
            announce = functools.partial(self._announce, charger_id)
            self._watched[charger_id] = self._services.bus.subscribe(CHARGER_CHANGED, announce, key=charger_id)
            announce(None)  # it may have changed since it was read

    def _announce(self, charger_id: int, _: None) -> None:
        self._services.bus.publish(PUBLISHED_CHARGER_CHANGED, PublishedCharger(charger_id))

    async def _publish(self, peer_id: int, site_ids: list[int]) -> None:
        """Publish sites to a peer. An EVSE that it was once told of stays in its Location, as removed."""
        us, prices = self._readers[peer_id]
        for start in range(0, len(site_ids), _SITES_AT_ONCE):
            offered = {
                site_id: [each for each in self._evses[site_id].values() if each.is_offered]
                for site_id in site_ids[start : start + _SITES_AT_ONCE]
            }
            evses = {n: [evse_of(each, prices.get(each.id, ())) for each in some] for n, some in offered.items()}
            uids = [uid_of(each.site_id, each.id) for some in offered.values() for each in some]
            for key, former in await self._services.pool.fetch(_FORMER_EVSES, peer_id, [*map(str, offered)], uids):
                evses[int(key)].append(removed(Evse.model_validate(former)))
            locations = [location_of(us, self._sites[site_id], some) for site_id, some in evses.items()]
            await publish(self._services, self.module, locations, peer_id)
