"""Authorizations: leave for one charging session, ours or a peer's."""

from dataclasses import replace
from datetime import datetime, timedelta
from typing import Literal, NamedTuple

from csms.access.decision import Decision, Status
from csms.access.tokens import unguessable_id
from csms.store.database import Db

VALIDITY = timedelta(minutes=15)
# How far a charger's or a peer's clock may be ahead of ours.
CLOCK_ALLOWANCE = timedelta(hours=1)

_HANDLE_VALIDITY = timedelta(minutes=5)
_UNUSED = "not exists (select from sessions s where s.authorization_id = a.id)"
_DECISION = "a.userid, a.token_id, a.driver_id, a.peer_id, a.id, a.priority"


class Leave(NamedTuple):
    """A home provider's word that its driver may charge."""

    authid: str
    expires_at: datetime


async def record(
    db: Db,
    kind: Literal["own", "given", "received"],
    decision: Decision,
    leave: Leave | None,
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
        decision.userid,
        decision.token_id,
        decision.driver_id,
        decision.peer_id,
        decision.priority,
        leave.authid if leave else None,
        leave.expires_at if leave else now + VALIDITY,
        charger_id,
        now,
    )
    if authorization_id is None:
        return replace(decision, status=Status.UNKNOWN, priority=None)
    return replace(decision, authorization_id=authorization_id)


async def make_handle(db: Db, decision: Decision, charger_id: int, evse_number: int, now: datetime) -> str:
    """A stand-in for an accepted token that fits every version, for one remote start on one EVSE."""
    if decision.authorization_id is None:
        decision = await record(db, "own", decision, None, charger_id, now)
    handle = unguessable_id()
    await db.execute(
        "update authorizations set handle = $2, evse_number = $3, expires_at = least(expires_at, $4) where id = $1",
        decision.authorization_id,
        handle,
        evse_number,
        now + _HANDLE_VALIDITY,
    )
    return handle


async def by_handle(db: Db, handle: str, charger_id: int, evse_number: int | None, at: datetime) -> Decision | None:
    row = await db.fetchrow(
        f"""select {_DECISION} from authorizations a
            where a.handle = upper($1) and a.charger_id = $2 and a.evse_number = coalesce($3, a.evse_number)
              and a.expires_at > $4 and {_UNUSED}""",
        handle,
        charger_id,
        evse_number,
        at,
    )
    return Decision(Status.ACCEPTED, *row) if row else None


async def unused_for_guest(db: Db, peer_ids: list[int], userid: str, charger_id: int, at: datetime) -> Decision | None:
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
    return Decision(Status.ACCEPTED, *row) if row else None


async def withdraw_unused(db: Db, peer_ids: list[int], userid: str, charger_id: int, now: datetime) -> None:
    """Home has now refused the guest, so an earlier yes must not start a charging session after all."""
    await db.execute(
        f"""update authorizations a set expires_at = '-infinity'
            where a.charger_id = $3 and a.expires_at > $4 and a.kind = 'received'
              and a.peer_id = any($1) and lower(a.userid) = lower($2) and {_UNUSED}""",
        peer_ids,
        userid,
        charger_id,
        now,
    )
