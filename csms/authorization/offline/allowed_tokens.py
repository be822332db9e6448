"""Who may start a car at a charger that is offline: the local list that it should hold, and what its cache may keep.

All tokens are read once after a change, and chargers that are alike share one list.
"""

import asyncio
from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime
from itertools import chain
from typing import NamedTuple

from csms.accounts.ledger import has_credit_sql, over_credit_limit
from csms.accounts.peers import homes_of_card
from csms.authorization.authorization_cache import NO_ID, CacheEntry
from csms.authorization.authorizations import was_last_refused
from csms.authorization.decision import TokenStatus
from csms.authorization.levels import best_level, highest, is_emergency, rank
from csms.authorization.offline.charger_state import OfflineCharger
from csms.authorization.offline.list_updates import LocalList
from csms.authorization.owners import works_at
from csms.authorization.partner_tokens import HAS_CONTRACTS_SQL, cards_named
from csms.authorization.priority_registry import GRANT_NOT_OVER_SQL, short_form
from csms.authorization.tokens.formats import StoredToken, format_token
from csms.authorization.tokens.local import holder_sql, status_of
from csms.authorization.tokens.spelling import is_vehicle, split_short_form, token_key, vehicle_uid, without_separators
from csms.db.pool import Db, Row
from csms.fleet.commands import ListEntry


class OutOfCredit(NamedTuple):
    """The prepaid drivers and the peers who have no credit left, and the drivers who are blocked for a debt."""

    drivers: frozenset[int]
    peers: frozenset[int]
    is_possible: bool  # there is a prepaid or blocked driver, or a peer with a credit limit


class _ExternalVehicle(NamedTuple):
    """An emergency vehicle that has a grant of ours, but no token of ours."""

    level: str
    ids: list[str]  # that a charger may be shown


_Levels = dict[int | str, str | None]  # by a token's database id, a vehicle's id, or a guest's short form
_External = dict[tuple[int, str], _ExternalVehicle]  # by its peer and the key of its id, or NO_ID and a vehicle's id


async def read_out_of_credit(db: Db) -> OutOfCredit:
    """Read who has no credit left."""
    drivers = await db.fetch(
        f"""select d.id, not (d.overdue or payer.overdue) and {has_credit_sql("payer.id")} from drivers d
            join drivers payer on payer.id = coalesce(d.payer_id, d.id)
            where payer.prepaid or payer.overdue or d.overdue"""
    )
    peers = [key for (key,) in await db.fetch("select id from peers where credit_limit is not null")]
    over_limit = frozenset([key for key in peers if await over_credit_limit(db, key)])
    return OutOfCredit(frozenset(key for key, credit in drivers if not credit), over_limit, bool(drivers or peers))


async def read_allowed_tokens(db: Db, now: datetime) -> "AllowedTokens":
    """Read all tokens, grants, peers and credit."""
    query = f"""select t.id, coalesce(t.pin, t.uid) as uid, t.kind, t.shown_id, t.shown_type, t.state, t.valid_from,
                       t.valid_until, t.site_ids, t.parent, t.owner_id, h.driver_id,
                       coalesce(g.groups, '{{}}') as groups
                from tokens t cross join lateral (select {holder_sql("t.id", "$1")} as driver_id offset 0) h
                left join (select driver_id, array_agg(group_id) as groups from driver_group_members
                           where group_id in (select group_id from bays) group by 1) g using (driver_id)
                order by t.id"""
    tokens = await db.fetch(query, now)
    grants = await db.fetch(f"select * from grants where {GRANT_NOT_OVER_SQL} order by id", now)
    # A list cannot say when a level begins, and an outage may last until then. So each counts at its best, from now on.
    levels: _Levels = {}
    for grant in grants:
        holder = grant["token_id"] or grant["vehicle_id"]
        levels[holder] = highest([levels.get(holder), best_level(grant["level"], grant["weekly_windows"])])
    peers = await db.fetch(f"select *, {HAS_CONTRACTS_SQL} as has_contracts from peers where state = 'active'")
    external = await _external_vehicles(db, levels, tokens, peers)
    allowed = await asyncio.to_thread(AllowedTokens, tokens, levels, external, peers, await read_out_of_credit(db), now)
    edges = (at for t in tokens for at in (t["valid_from"], t["valid_until"]))
    coming = (at for at in chain(edges, (grant["valid_until"] for grant in grants)) if at and at > now)
    allowed.changes_at = await asyncio.to_thread(lambda: min(coming, default=None))
    return allowed


async def _external_vehicles(db: Db, levels: _Levels, tokens: list[Row], peers: list[Row]) -> _External:
    """Return the emergency vehicles that have no token of ours, except the guests whom their home last refused."""
    granted = {name: level for name, level in levels.items() if isinstance(name, str) and level and is_emergency(level)}
    ours = {vehicle_uid(token["uid"]) for token in tokens if is_vehicle(token["uid"])}
    homes, found = {peer["provider_id"].upper(): peer for peer in peers}, {}
    for name, level in granted.items():
        if is_vehicle(name) and name not in ours:
            found[NO_ID, name] = _ExternalVehicle(level, [name])
        elif (short := split_short_form(name)) and (home := homes.get(short[0])):
            # A contract id is no secret, and an app's id is no card: neither may start a charger.
            for card in await cards_named(db, home["id"], short[1], name) if home["has_contracts"] else [short[1]]:
                userid, named = without_separators(card), short_form(short[0], card)
                finds_home = home["id"] in [peer.id for peer in (await homes_of_card(db, userid)).peers]
                if not await was_last_refused(db, home["id"], userid):
                    ids = [named, userid] if finds_home else [named]
                    found[home["id"], token_key(userid)] = _ExternalVehicle(level, ids)
    return found


class AllowedTokens:
    """A snapshot of all that decides who may start offline. It gives each charger's list, and its stale cache."""

    def __init__(
        self, tokens: list[Row], levels: _Levels, external: _External, peers: list[Row], out: OutOfCredit, now: datetime
    ) -> None:
        self._tokens, self._external, self.out_of_credit, self._now = {t["id"]: t for t in tokens}, external, out, now
        self._levels = {t["id"]: highest([levels.get(t["id"]), levels.get(vehicle_uid(t["uid"]))]) for t in tokens}
        self._trusted = {peer["id"]: peer["trust_priority"] for peer in peers}
        self._named_sites = {site_id for token in tokens for site_id in token["site_ids"] or ()}
        self._lists: dict[object, LocalList] = {}
        self._spellings: dict[str, list[Row]] = defaultdict(list)
        for token in tokens:
            self._spellings[token_key(token["uid"])].append(token)
        self.has_refusals = not all(self._is_accepted(token, None) for token in tokens)
        self.changes_at: datetime | None = None  # when it is next out of date by itself

    def has_list_for(self, charger: OfflineCharger) -> bool:
        """Return whether this charger's list has been worked out already."""
        return self._list_key(charger) in self._lists

    def list_for(self, charger: OfflineCharger) -> LocalList:
        """Return the list that a charger should hold, if it has room for all of it."""
        if (key := self._list_key(charger)) not in self._lists:
            self._lists[key] = LocalList(self._entries(charger))
        return self._lists[key]

    def _list_key(self, charger: OfflineCharger) -> object:
        """Return all that a charger's list depends on."""
        site_id = charger.site_id if charger.site_id in self._named_sites else None
        return (
            site_id,
            charger.host.owner_id,
            charger.bay_groups,
            charger.only_bays,
            frozenset(charger.id_format.items()),
        )

    def stale_entries(self, charger: OfflineCharger) -> list[CacheEntry]:
        """Return the acceptances that a charger may have cached, and that we would not give now."""
        return [entry for entry in charger.cache if entry.invalid or not self._is_still_valid(entry, charger)]

    def _is_still_valid(self, entry: CacheEntry, charger: OfflineCharger) -> bool:
        if entry.peer_id != NO_ID:
            has_peer_level = entry.emergency_by_peer and self._trusted.get(entry.peer_id, False)
            is_ordinary = not has_peer_level and (entry.peer_id, entry.guest) not in self._external
            is_closed = charger.only_bays or not charger.host.takes_guests or entry.peer_id in charger.closed_to
            is_kept_out = is_ordinary and (is_closed or entry.peer_id in self.out_of_credit.peers)
            return entry.peer_id in self._trusted and not is_kept_out
        if entry.token_id == NO_ID:
            return charger.free and not charger.only_bays
        token = self._tokens.get(entry.token_id)
        if token is None or (token["valid_until"] and token["valid_until"] < entry.expires_at):
            return False
        return self._may_start(token, charger, emergency=entry.emergency_by_peer)

    def _is_accepted(self, token: Row, site_id: int | None, *, emergency: bool = False) -> bool:
        is_exempt = emergency or is_emergency(self._levels[token["id"]])
        lacks_credit = token["driver_id"] in self.out_of_credit.drivers and not is_exempt
        return status_of(token, site_id, self._now, lacks_credit=lacks_credit) is TokenStatus.ACCEPTED

    def _may_start(self, token: Row, charger: OfflineCharger, *, emergency: bool = False) -> bool:
        """Return whether a token may start at a charger. `emergency` makes it one even without a grant of ours."""
        if not self._is_accepted(token, charger.site_id, emergency=emergency):
            return False
        is_member = not charger.bay_groups.isdisjoint(token["groups"])
        is_welcome = works_at(token["owner_id"], charger.host) and (is_member or not charger.only_bays)
        return is_welcome or emergency or is_emergency(self._levels[token["id"]])

    def _entries(self, charger: OfflineCharger) -> Iterable[ListEntry]:
        """Return a charger's entries in order of importance, since its list may be cut short.

        Emergency vehicles come first, then a bay's groups, paid levels, cards, and the site's own tokens.
        """
        ranked: list[tuple[tuple[object, ...], ListEntry]] = []
        for spellings in self._spellings.values():
            shown = format_token(StoredToken(*(spellings[0][name] for name in StoredToken._fields)), charger.id_format)
            # As `token_named_sql` would choose.
            token = min(spellings, key=lambda t: (t["uid"].lower() != shown.uid.lower(), t["state"] != "blocked"))
            # Whoever has the charger can read its list, and could copy a card from it.
            if token["owner_id"] == charger.host.owner_id and self._may_start(token, charger):
                level = self._levels[token["id"]]
                is_outsider = not is_emergency(level) and charger.bay_groups.isdisjoint(token["groups"])
                order = not is_emergency(level), is_outsider, rank(level), token["kind"] == "app", not token["site_ids"]
                ranked.append((order, ListEntry(shown, True, token["parent"], token["valid_until"])))
        for uid, level in {uid: each.level for each in self._external.values() for uid in each.ids}.items():
            if token_key(uid) not in self._spellings:  # a token that we know is ours, whatever its id looks like
                shown = format_token(StoredToken(uid), charger.id_format)
                ranked.append(((False, False, rank(level), True, True), ListEntry(shown)))
        return (entry for _, entry in sorted(ranked, key=lambda each: each[0]))
