"""Who may start a car at a charger that has no server: the list that it should hold, and what its cache may keep.

All tokens are read once after a change, and chargers that are alike share one list.
"""

import asyncio
from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime
from typing import NamedTuple

from csms.accounts.ledger import has_credit_sql, over_credit_limit
from csms.accounts.peers import peers_for_card
from csms.authorization.charger_caches import CacheEntry
from csms.authorization.decision import TokenStatus
from csms.authorization.levels import highest, is_emergency, rank, read_window
from csms.authorization.offline.charger_state import OfflineCharger
from csms.authorization.offline.list_updates import LocalList
from csms.authorization.tokens.formats import StoredToken, format_token
from csms.authorization.tokens.local import holder_sql, status_of
from csms.authorization.tokens.spelling import is_vehicle, split_short_form, token_key, vehicle_uid, without_separators
from csms.db.pool import Db, Row
from csms.fleet.commands import ListEntry


class OutOfCredit(NamedTuple):
    """Who has none left."""

    drivers: frozenset[int]
    peers: frozenset[int]
    can_run_out: bool  # anybody's


class _Stranger(NamedTuple):
    """An emergency vehicle that has a grant of ours, but no token."""

    level: str
    ids: list[str]  # that a charger may be shown


async def read_out_of_credit(db: Db) -> OutOfCredit:
    drivers = await db.fetch(f"select id, {has_credit_sql('d.id')} from drivers d where prepaid")
    peers = [key for (key,) in await db.fetch("select id from peers where credit_limit is not null")]
    return OutOfCredit(
        frozenset(key for key, has_credit in drivers if not has_credit),
        frozenset([key for key in peers if await over_credit_limit(db, key)]),
        bool(drivers or peers),
    )


async def read_allowed_tokens(db: Db, now: datetime) -> "AllowedTokens":
    tokens = await db.fetch(
        f"""select t.id, coalesce(t.pin, t.uid) as uid, t.kind, t.shown_id, t.shown_type, t.state, t.valid_from,
                   t.valid_until, t.site_ids, t.parent, h.driver_id, coalesce(g.groups, '{{}}') as groups
            from tokens t cross join lateral (select {holder_sql("t.id", "$1")} as driver_id offset 0) h
            left join (select driver_id, array_agg(group_id) as groups from driver_group_members
                       where group_id in (select group_id from bays) group by 1) g using (driver_id) order by t.id""",
        now,
    )
    # A list cannot say when a level begins, and an outage may last until then. So each counts at its best, from now on.
    levels: dict[int | str, str | None] = {}
    grants = await db.fetch(
        """select token_id, vehicle_id, level, weekly_windows, valid_until from grants
           where revoked_at is null and $1 < coalesce(valid_until, 'infinity') order by id""",
        now,
    )
    for token_id, other_id, level, windows, _ in grants:
        own = [read_window(window)[1] for window in windows or []]
        levels[token_id or other_id] = highest([levels.get(token_id or other_id), level, *own])
    peers = await db.fetch("select id, provider_id, trust_priority from peers where state = 'active'")
    strangers = await _strangers(db, levels, tokens, peers)
    found = await asyncio.to_thread(AllowedTokens, tokens, levels, strangers, peers, await read_out_of_credit(db), now)
    edges = [*(token["valid_from"] for token in tokens), *(each["valid_until"] for each in (*tokens, *grants))]
    found.changes_at = min((at for at in edges if at and at > now), default=None)
    return found


async def _strangers(
    db: Db, levels: dict[int | str, str | None], tokens: list[Row], peers: list[Row]
) -> dict[tuple[int, str], _Stranger]:
    """By their peer, which is 0 for a vehicle, and the key of their id."""
    granted = {name: level for name, level in levels.items() if isinstance(name, str) and level and is_emergency(level)}
    ours = {vehicle_uid(token["uid"]) for token in tokens if is_vehicle(token["uid"])}
    homes, found = {peer["provider_id"].upper(): peer["id"] for peer in peers}, {}
    for name, level in granted.items():
        if is_vehicle(name) and name not in ours:
            found[0, name] = _Stranger(level, [name])
        elif (short := split_short_form(name)) and (peer_id := homes.get(short[0])):
            userid = without_separators(short[1])
            is_refused = await db.fetchval(
                """select refused_since from authorizations
                   where kind = 'received' and peer_id = $1 and lower(userid) = lower($2)
                   order by created_at desc limit 1""",
                peer_id,
                userid,
            )
            has_plain_card = peer_id in [peer.id for peer in await peers_for_card(db, userid)]
            if not is_refused:
                found[peer_id, token_key(userid)] = _Stranger(level, [name, userid] if has_plain_card else [name])
    return found


class AllowedTokens:
    def __init__(
        self,
        tokens: list[Row],
        levels: dict[int | str, str | None],
        strangers: dict[tuple[int, str], _Stranger],
        peers: list[Row],
        credit: OutOfCredit,
        now: datetime,
    ) -> None:
        self._tokens, self._strangers, self.credit, self._now = {t["id"]: t for t in tokens}, strangers, credit, now
        self._levels = {t["id"]: highest([levels.get(t["id"]), levels.get(vehicle_uid(t["uid"]))]) for t in tokens}
        self._trusted = {peer["id"]: peer["trust_priority"] for peer in peers}
        self._named_sites = {site_id for token in tokens for site_id in token["site_ids"] or ()}
        self._lists: dict[object, LocalList] = {}
        self._spellings: dict[str, list[Row]] = defaultdict(list)
        for token in tokens:
            self._spellings[token_key(token["uid"])].append(token)
        self.has_refusals = any(self._status(token, None) is not TokenStatus.ACCEPTED for token in tokens)
        self.changes_at: datetime | None = None  # when it is next out of date by itself

    def has_list_for(self, charger: OfflineCharger) -> bool:
        return self._alike(charger) in self._lists

    def list_for(self, charger: OfflineCharger) -> LocalList:
        if (alike := self._alike(charger)) not in self._lists:
            self._lists[alike] = LocalList(self._entries(charger))
        return self._lists[alike]

    def _alike(self, charger: OfflineCharger) -> object:
        site_id = charger.site_id if charger.site_id in self._named_sites else None
        return site_id, charger.bay_groups, charger.only_bays, frozenset(charger.style.items())

    def no_longer_good(self, charger: OfflineCharger) -> list[CacheEntry]:
        return [each for each in charger.acceptances if each.withdrawn or not self._still_holds(each, charger)]

    def _still_holds(self, accepted: CacheEntry, charger: OfflineCharger) -> bool:
        if accepted.peer_id:
            is_vouched = accepted.vouched and self._trusted.get(accepted.peer_id, False)
            is_ordinary = not is_vouched and (accepted.peer_id, accepted.guest) not in self._strangers
            is_kept_out = is_ordinary and (charger.only_bays or accepted.peer_id in self.credit.peers)
            return accepted.peer_id in self._trusted and not is_kept_out
        if not accepted.token_id:
            return charger.free and not charger.only_bays
        token = self._tokens.get(accepted.token_id)
        if token is None or (token["valid_until"] and token["valid_until"] < accepted.expires_at):
            return False
        return self._may_start(token, charger, vouched=accepted.vouched)

    def _status(self, token: Row, site_id: int | None, *, vouched: bool = False) -> TokenStatus:
        is_exempt = vouched or is_emergency(self._levels[token["id"]])
        lacks_credit = token["driver_id"] in self.credit.drivers and not is_exempt
        return status_of(token, site_id, self._now, lacks_credit=lacks_credit)

    def _may_start(self, token: Row, charger: OfflineCharger, *, vouched: bool = False) -> bool:
        if self._status(token, charger.site_id, vouched=vouched) is not TokenStatus.ACCEPTED:
            return False
        is_member = not charger.bay_groups.isdisjoint(token["groups"])
        return not charger.only_bays or is_member or vouched or is_emergency(self._levels[token["id"]])

    def _entries(self, charger: OfflineCharger) -> Iterable[ListEntry]:
        """In case it is cut short: emergency vehicles, a bay's groups, paid levels, and the site's own tokens first."""
        placed: list[tuple[tuple[object, ...], ListEntry]] = []
        for spellings in self._spellings.values():
            shown = format_token(StoredToken(*(spellings[0][name] for name in StoredToken._fields)), charger.style)
            # As `token_named_sql` would choose.
            token = min(spellings, key=lambda t: (t["uid"].lower() != shown.uid.lower(), t["state"] != "blocked"))
            if self._may_start(token, charger):
                level = self._levels[token["id"]]
                is_outsider = not is_emergency(level) and charger.bay_groups.isdisjoint(token["groups"])
                place = not is_emergency(level), is_outsider, rank(level), token["kind"] == "app", not token["site_ids"]
                placed.append((place, ListEntry(shown, True, token["parent"], token["valid_until"])))
        # A token that we know is ours, whatever else its id looks like.
        others = {uid: each.level for each in self._strangers.values() for uid in each.ids}
        for uid, level in others.items():
            if token_key(uid) not in self._spellings:
                placed.append(
                    ((False, False, rank(level), True, True), ListEntry(format_token(StoredToken(uid), charger.style)))
                )
        return (entry for _, entry in sorted(placed, key=lambda each: each[0]))
