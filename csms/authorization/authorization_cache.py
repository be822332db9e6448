"""What each charger may have in its Authorization Cache: our earlier answers, which it uses while it is offline.

Each acceptance is recorded, so that a cache is cleared only when it may hold a token that is no longer valid.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from csms.authorization.authorizations import VALIDITY
from csms.authorization.decision import Decision, TokenInfo, TokenStatus
from csms.authorization.levels import is_emergency
from csms.authorization.tokens.spelling import token_key
from csms.db.pool import Db
from csms.languages.displays import language_tag

NO_ID = 0
"""Stands for no token or no peer in the table `acceptances`, whose primary key cannot hold null."""
CACHE_ENTRIES_SQL = """array(select (token_id, peer_id, guest, vouched, expires_at, withdrawn) from acceptances
                             where charger_id = c.id)"""
"""The entries of the charger `c`, each with the fields of a `CacheEntry`."""

# A charger that keeps no list has only its cache, so an emergency vehicle must outlast a long outage there.
_LIFETIME, _EMERGENCY_LIFETIME = timedelta(days=1), timedelta(days=30)
_MAX_CLOCK_LAG = timedelta(days=1)  # for so long after its expiry, a charger may still use an entry


class CacheEntry(NamedTuple):
    """An acceptance that a charger may have cached. With neither token nor peer, it is any card at a free charger."""

    token_id: int  # NO_ID unless it is our token
    peer_id: int  # NO_ID unless it is a guest's
    guest: str  # the `token_key` of a guest's id
    emergency_by_peer: bool  # their home or a priority authority gave an emergency level
    expires_at: datetime
    invalid: bool  # the cache must be cleared, whatever we know of the token


async def token_info(db: Db, charger_id: int, decision: Decision, now: datetime) -> TokenInfo:
    """Return what a charger is told of a decision, and record an acceptance that it may cache.

    To a cache, a token that is in use elsewhere is an accepted one.
    """
    language = decision.driver_language and language_tag(decision.driver_language)
    if decision.status not in (TokenStatus.ACCEPTED, TokenStatus.IN_USE):
        return TokenInfo(decision.status, decision.parent, language=language)
    # From a whole hour, so that a repeated message gets the same answer.
    until = now.replace(minute=0, second=0, microsecond=0) + (_EMERGENCY_LIFETIME if decision.emergency else _LIFETIME)
    until = min(until, decision.valid_until or until)
    if decision.guest_token and not (decision.guest_token.works_offline or decision.emergency):
        until = now.replace(second=0, microsecond=0) + VALIDITY  # some chargers refuse what has expired already
    if decision.driver_id and not decision.token_id:  # a visitor's token, which only this charger has ever seen
        return TokenInfo(decision.status, None, until)
    query = f"""insert into acceptances as a (charger_id, token_id, peer_id, guest, vouched, expires_at)
                values ($1, $2, $3, $4, $5, $6) on conflict (charger_id, token_id, peer_id, guest)
                do update set vouched = $5, expires_at = greatest(a.expires_at, $6),
                              withdrawn = a.withdrawn and a.peer_id = {NO_ID}
                where a.vouched <> $5 or a.expires_at < $6 or a.withdrawn"""
    key = decision.token_id or NO_ID, decision.peer_id or NO_ID, token_key(decision.userid) if decision.peer_id else ""
    await db.execute(query, charger_id, *key, is_emergency(decision.peer_level), until)
    return TokenInfo(decision.status, decision.parent, until, language=language)


async def invalidate_guests(db: Db, peer_ids: list[int], userids: Sequence[str]) -> bool:
    """Have each cache cleared that may hold a guest whom their home now refuses. Return whether there is any."""
    query = f"""update acceptances set withdrawn = true
                where peer_id <> {NO_ID} and peer_id = any($1) and guest = any($2) and not withdrawn returning true"""
    return bool(await db.fetch(query, peer_ids, [*map(token_key, userids)]))


async def invalidate_all(db: Db, charger_ids: Sequence[int]) -> None:
    """Have these chargers' caches cleared, whatever they hold."""
    query = """insert into acceptances (charger_id, expires_at, withdrawn)
               select id, 'infinity', true from chargers where id = any($1)
               on conflict (charger_id, token_id, peer_id, guest)
               do update set expires_at = 'infinity', withdrawn = true"""
    await db.execute(query, charger_ids)


async def forget(db: Db, charger_id: int, stale: Sequence[CacheEntry]) -> None:
    """Delete the entries for which a cache was cleared. The others stay, since it may have cached them again."""
    if keys := [(entry.token_id, entry.peer_id, entry.guest) for entry in stale]:
        query = """delete from acceptances where charger_id = $1
                   and (token_id, peer_id, guest) in (select * from unnest($2::bigint[], $3::bigint[], $4::text[]))"""
        await db.execute(query, charger_id, *zip(*keys, strict=True))


async def forget_expired(db: Db, now: datetime) -> None:
    """Delete the entries that no charger can still use."""
    await db.execute("delete from acceptances where expires_at < $1", now - _MAX_CLOCK_LAG)
