"""Authorizations: leave for one charging session, ours or a peer's."""

import secrets
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Literal, NamedTuple

from csms.authorization.decision import Decision, TokenStatus
from csms.authorization.tokens.local import unguessable_id
from csms.db.pool import Db, Row

VALIDITY = timedelta(minutes=15)

_HANDLE_VALIDITY, _LATELY = timedelta(minutes=5), timedelta(days=7)
_UNUSED = "not exists (select from sessions s where s.authorization_id = a.id)"
_DECISION = "a.userid, a.token_id, a.driver_id, a.peer_id, a.id, a.priority"


class AuthorizationGrant(NamedTuple):
    """A home provider's word that its driver may charge."""

    authid: str
    expires_at: datetime


class RemoteStartToken(NamedTuple):
    """A stand-in for an accepted token that fits every version, for one remote start on one EVSE."""

    token: str
    remote_start_id: int


async def record(
    db: Db,
    kind: Literal["own", "given", "received"],
    decision: Decision,
    leave: AuthorizationGrant | None,
    charger_id: int | None,
    now: datetime,
) -> Decision:
    """The decision with its authorization. It is a refusal if the `authid` has already covered a charging session."""
    authorization_id = await db.fetchval(
        f"""insert into authorizations as a (kind, userid, token_id, driver_id, peer_id, priority, authid, expires_at,
                                            charger_id, created_at)
            values ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)
            on conflict (peer_id, kind, authid)
            do update set priority = $6, expires_at = $8, charger_id = $9, handle = null
            where lower(a.userid) = lower($2) and {_UNUSED} returning id""",
        kind,
        (kind == "given" and decision.pin) or decision.userid,  # the host's bill will name what the host was shown
        decision.token_id,
        decision.driver_id,
        decision.peer_id,
        decision.home_level if kind == "received" else decision.priority,
        leave.authid if leave else None,
        leave.expires_at if leave else now + VALIDITY,
        charger_id,
        now,
    )
    if authorization_id is None:
        return replace(decision, status=TokenStatus.UNKNOWN, priority=None)
    return replace(decision, authorization_id=authorization_id)


async def issue_remote_start_token(
    db: Db, decision: Decision, charger_id: int, evse_number: int, now: datetime
) -> RemoteStartToken:
    if decision.authorization_id is None:
        decision = await record(db, "own", decision, None, charger_id, now)
    handle = RemoteStartToken(unguessable_id(), 1 + secrets.randbelow(2**31 - 1))
    await db.execute(
        """update authorizations
           set handle = $2, remote_start_id = $3, evse_number = $4, expires_at = least(expires_at, $5) where id = $1""",
        decision.authorization_id,
        *handle,
        evse_number,
        now + _HANDLE_VALIDITY,
    )
    return handle


async def remote_start_token(db: Db, charger_id: int, remote_start_id: int) -> str | None:
    """Whether it is still good or not, so that a repeated message reads as it did the first time."""
    handle: str | None = await db.fetchval(
        "select handle from authorizations where charger_id = $1 and remote_start_id = $2::numeric order by id desc",
        charger_id,
        remote_start_id,
    )
    return handle


async def find_by_remote_start_token(
    db: Db, handle: str, charger_id: int, evse_number: int | None, at: datetime
) -> Decision | None:
    row = await db.fetchrow(
        f"""select {_DECISION} from authorizations a
            where a.handle = upper($1) and a.charger_id = $2 and a.evse_number = coalesce($3, a.evse_number)
              and a.expires_at > $4 and {_UNUSED}""",
        handle,
        charger_id,
        evse_number,
        at,
    )
    return _accepted(row) if row else None


async def find_unused(db: Db, peer_ids: list[int], userid: str, charger_id: int, at: datetime) -> Decision | None:
    """What a guest got by showing their card at this charger a moment ago."""
    row = await db.fetchrow(
        f"""select {_DECISION} from authorizations a
            where a.charger_id = $3 and a.expires_at > $4 and a.kind = 'received' and a.handle is null
              and a.peer_id = any($1) and lower(a.userid) = lower($2) and {_UNUSED}
            order by a.id desc limit 1""",
        peer_ids,
        userid,
        charger_id,
        at,
    )
    return _accepted(row) if row else None


async def last_acceptance(db: Db, peer_id: int, userid: str, now: datetime) -> Decision | None:
    """For a guest whose home gives no answer. It has no `authid`, so its bill says that it was offline."""
    row = await db.fetchrow(
        """select priority from authorizations
           where kind = 'received' and peer_id = $1 and lower(userid) = lower($2) and created_at > $3
             and not refused_since order by id desc limit 1""",
        peer_id,
        userid,
        now - _LATELY,
    )
    return Decision(TokenStatus.ACCEPTED, userid, peer_id=peer_id, home_level=row["priority"]) if row else None


async def revoke_guest(db: Db, peer_ids: list[int], userid: str, charger_id: int, now: datetime) -> bool:
    """Home has now refused the guest, so an earlier yes must not start a car after all. Say whether there was one."""
    earlier = await db.fetch(
        """update authorizations set refused_since = true
           where kind = 'received' and peer_id = any($1) and lower(userid) = lower($2) and not refused_since
           returning true""",
        peer_ids,
        userid,
    )
    await db.execute(
        f"""update authorizations a set expires_at = '-infinity'
            where a.charger_id = $3 and a.expires_at > $4 and a.kind = 'received'
              and a.peer_id = any($1) and lower(a.userid) = lower($2) and {_UNUSED}""",
        peer_ids,
        userid,
        charger_id,
        now,
    )
    return bool(earlier)


def _accepted(row: Row) -> Decision:
    *fields, level = row
    return replace(Decision(TokenStatus.ACCEPTED, *fields), home_level=level if row["peer_id"] else None)
