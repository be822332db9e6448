"""What chargers keep of our answers, and use while they are offline.

Each acceptance is noted, so that a cache is cleared only when it may hold a token that is no longer good.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from csms.authorization.decision import Decision, TokenInfo, TokenStatus
from csms.authorization.levels import highest, is_emergency
from csms.authorization.tokens.spelling import token_key
from csms.db.pool import Db

# A charger that keeps no list has only its cache, so an emergency vehicle must outlast a long outage there.
_CACHED, _EMERGENCY_CACHED = timedelta(days=1), timedelta(days=30)
_CLOCK_BEHIND = timedelta(days=1)  # for so long after its expiry, a charger may still take an acceptance for good

# Of the charger `c`, as the fields of an `CacheEntry`.
CACHE_ENTRIES_SQL = """array(select (token_id, peer_id, guest, vouched, expires_at, withdrawn) from acceptances
                           where charger_id = c.id)"""


class CacheEntry(NamedTuple):
    token_id: int  # 0 for a guest, and for any card that a free charger took
    peer_id: int
    guest: str
    vouched: bool
    expires_at: datetime
    withdrawn: bool


async def token_info(db: Db, charger_id: int, decision: Decision, now: datetime) -> TokenInfo:
    """What the charger is told. A token that is in use elsewhere is a good one to a cache."""
    if decision.status not in (TokenStatus.ACCEPTED, TokenStatus.IN_USE):
        return TokenInfo(decision.status, decision.parent)
    # From a whole hour, so that a repeated message gets the same answer.
    until = now.replace(minute=0, second=0, microsecond=0) + (_EMERGENCY_CACHED if decision.emergency else _CACHED)
    until = min(until, decision.valid_until or until)
    await db.execute(
        """insert into acceptances as a (charger_id, token_id, peer_id, guest, vouched, expires_at)
           values ($1, $2, $3, $4, $5, $6) on conflict (charger_id, token_id, peer_id, guest)
           do update set vouched = $5, expires_at = greatest(a.expires_at, $6),
                         withdrawn = a.withdrawn and a.peer_id = 0
           where a.vouched <> $5 or a.expires_at < $6 or a.withdrawn""",
        charger_id,
        decision.token_id or 0,
        decision.peer_id or 0,
        token_key(decision.userid) if decision.peer_id else "",
        is_emergency(highest([decision.home_level, decision.authority_level])),
        until,
    )
    return TokenInfo(decision.status, decision.parent, until)


async def invalidate_guest(db: Db, peer_ids: list[int], userid: str) -> bool:
    """Their home has refused them. Say whether any charger may have them in its cache."""
    return bool(
        await db.fetch(
            """update acceptances set withdrawn = true
               where peer_id <> 0 and peer_id = any($1) and guest = $2 and not withdrawn returning true""",
            peer_ids,
            token_key(userid),
        )
    )


async def withdraw_all(db: Db, charger_ids: Sequence[int]) -> None:
    """Have these chargers' caches cleared, whatever they hold."""
    await db.execute(
        """insert into acceptances (charger_id, expires_at, withdrawn)
           select id, 'infinity', true from chargers where id = any($1)
           on conflict (charger_id, token_id, peer_id, guest)
           do update set expires_at = 'infinity', withdrawn = true""",
        charger_ids,
    )


async def forget(db: Db, charger_id: int, cleared: Sequence[CacheEntry]) -> None:
    """Only those that were not good. The charger may have been told of the others again since it was cleared."""
    if cleared:
        await db.execute(
            """delete from acceptances where charger_id = $1
               and (token_id, peer_id, guest) in (select * from unnest($2::bigint[], $3::bigint[], $4::text[]))""",
            charger_id,
            *zip(*(each[:3] for each in cleared), strict=True),
        )


async def forget_expired(db: Db, now: datetime) -> None:
    await db.execute("delete from acceptances where expires_at < $1", now - _CLOCK_BEHIND)
