"""The table of authorizations. Each permits one charging session.

Its `kind` is `received` for a guest whom their home has accepted, `given` for our driver at a peer's charger, and
`own` for a remote start of our own token. The column `handle` holds the `RemoteStartToken`.
"""

import secrets
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Literal, NamedTuple

from csms.authorization.decision import Decision, GuestToken, TokenStatus
from csms.authorization.tokens.local import unguessable_id
from csms.authorization.tokens.spelling import token_key
from csms.db.pool import Db

VALIDITY = timedelta(minutes=15)
_Kind = Literal["own", "given", "received"]

_REMOTE_START_VALIDITY, _ACCEPTANCE_MAX_AGE = timedelta(minutes=5), timedelta(days=7)
_UNUSED = "not exists (select from sessions s where s.authorization_id = a.id)"
_IS_CARD = "coalesce((a.guest_token->'is_card')::boolean, true)"
_UNUSED_OF_GUEST = f"""a.charger_id = $3 and a.expires_at > $4 and a.kind = 'received'
                       and a.peer_id = any($1) and lower(a.userid) = lower($2) and {_UNUSED}"""


class AuthorizationGrant(NamedTuple):
    """A home provider's permission for its driver to charge once."""

    authid: str
    expires_at: datetime


class RemoteStartToken(NamedTuple):
    """A one-time token for a remote start on one EVSE. It replaces the accepted token, and fits every OCPP version."""

    token: str
    remote_start_id: int


async def record(
    db: Db, kind: _Kind, decision: Decision, grant: AuthorizationGrant | None, charger_id: int | None, now: datetime
) -> Decision:
    """Store an authorization, and return the decision with its id, or a refusal if the `authid` has been used."""
    query = f"""insert into authorizations as a (kind, userid, token_id, driver_id, peer_id, priority, authid,
                                                 expires_at, charger_id, created_at, guest_token)
                values ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11) on conflict (peer_id, kind, authid)
                do update set priority = $6, expires_at = $8, charger_id = $9, handle = null
                where lower(a.userid) = lower($2) and {_UNUSED} returning id"""
    userid = (kind == "given" and decision.pin) or decision.userid  # the host's bill will name what the host was shown
    account = decision.token_id, decision.driver_id, decision.peer_id
    level = decision.home_level if kind == "received" else decision.priority
    authid, expires_at = grant or (None, now + VALIDITY)
    terms = level, authid, expires_at, charger_id, now, decision.stored_guest_token
    authorization_id = await db.fetchval(query, kind, userid, *account, *terms)
    if authorization_id is None:
        return decision.as_refusal(TokenStatus.UNKNOWN)
    return replace(decision, authorization_id=authorization_id)


async def issue_remote_start_token(
    db: Db, decision: Decision, charger_id: int, evse_number: int, now: datetime
) -> RemoteStartToken:
    """Make and store the token that a charger is sent to start charging for an accepted decision."""
    if decision.authorization_id is None:
        decision = await record(db, "own", decision, None, charger_id, now)
    token = RemoteStartToken(unguessable_id(), 1 + secrets.randbelow(2**31 - 1))
    query = """update authorizations set handle = $2, remote_start_id = $3, evse_number = $4,
                                         expires_at = least(expires_at, $5) where id = $1"""
    await db.execute(query, decision.authorization_id, *token, evse_number, now + _REMOTE_START_VALIDITY)
    return token


async def withdraw_remote_start(db: Db, token: RemoteStartToken) -> None:
    """End a remote start that its charger has refused, or was never sent."""
    await db.execute("update authorizations set expires_at = '-infinity' where handle = $1", token.token)


async def remote_start_token(db: Db, charger_id: int, remote_start_id: int) -> str | None:
    """Return the token of a remote start, valid or not, so that a repeated message reads as it did the first time."""
    query = """select handle from authorizations where charger_id = $1 and remote_start_id = $2::numeric
               order by id desc"""
    token: str | None = await db.fetchval(query, charger_id, remote_start_id)
    return token


async def find_by_remote_start_token(
    db: Db, token: str, charger_id: int, evse_number: int | None, at: datetime
) -> Decision | None:
    """Return the acceptance that a remote start token stands for, if it is unused and valid there at that time."""
    condition = f"""a.handle = upper($1) and a.charger_id = $2 and a.evse_number = coalesce($3, a.evse_number)
                    and a.expires_at > $4 and {_UNUSED}"""
    return await _find(db, condition, token, charger_id, evse_number, at)


async def find_unused(db: Db, peer_ids: list[int], userid: str, charger_id: int, at: datetime) -> Decision | None:
    """Return the acceptance that a guest got by showing their card at this charger a moment ago."""
    condition = f"{_UNUSED_OF_GUEST} and a.handle is null and {_IS_CARD} order by a.id desc limit 1"
    return await _find(db, condition, peer_ids, userid, charger_id, at)


async def last_acceptance(db: Db, peer_id: int, userid: str, now: datetime) -> Decision | None:
    """Return a guest's last acceptance within a week, for when their home gives no answer.

    It has no `authid`, so its bill says that it was offline.
    """
    query = f"""select priority from authorizations a
                where kind = 'received' and peer_id = $1 and lower(userid) = lower($2) and created_at > $3
                  and not refused_since and {_IS_CARD} order by id desc limit 1"""
    row = await db.fetchrow(query, peer_id, userid, now - _ACCEPTANCE_MAX_AGE)
    return Decision(TokenStatus.ACCEPTED, userid, peer_id=peer_id, home_level=row["priority"]) if row else None


async def revoke_guest(db: Db, peer_ids: list[int], userid: str, charger_id: int, now: datetime) -> bool:
    """Revoke the earlier acceptances of a guest whom their home now refuses. Return whether there were any."""
    mark = """update authorizations set refused_since = true where kind = 'received' and peer_id = any($1)
              and lower(userid) = lower($2) and not refused_since returning true"""
    revoked = await db.fetch(mark, peer_ids, userid)
    expire = f"update authorizations a set expires_at = '-infinity' where {_UNUSED_OF_GUEST}"
    await db.execute(expire, peer_ids, userid, charger_id, now)
    return bool(revoked)


async def was_last_refused(db: Db, peer_id: int, userid: str) -> bool:
    """Say whether a guest's home has refused them since it last accepted them."""
    query = """select refused_since from authorizations where kind = 'received' and peer_id = $1
               and lower(userid) = lower($2) order by created_at desc limit 1"""
    return bool(await db.fetchval(query, peer_id, userid))


async def expire_unused(db: Db, peer_id: int, cards: Sequence[str], now: datetime) -> None:
    """End what guests got by showing these cards, at any charger. A start that their home has asked for stands."""
    query = f"""update authorizations a set expires_at = '-infinity'
                where kind = 'received' and peer_id = $1 and lower(userid) = any($2) and expires_at > $3
                  and handle is null and {_UNUSED}"""
    await db.execute(query, peer_id, [*map(token_key, cards)], now)


async def forget_cards(db: Db, peer_id: int, cards: Sequence[str]) -> None:
    """Keep the earlier acceptances of cards that their home has removed from vouching for them again."""
    query = """update authorizations set guest_token = guest_token || '{"is_card": false}'
               where kind = 'received' and peer_id = $1 and lower(userid) = any($2)"""
    await db.execute(query, peer_id, [*map(token_key, cards)])


async def _find(db: Db, condition: str, *values: object) -> Decision | None:
    query = f"""select a.userid, a.token_id, a.driver_id, a.peer_id, a.id as authorization_id, a.guest_token,
                       case when a.peer_id is not null then a.priority end as home_level
                from authorizations a where {condition}"""
    row = await db.fetchrow(query, *values)
    return Decision(TokenStatus.ACCEPTED, **row).for_guest(GuestToken.of(row["guest_token"])) if row else None
