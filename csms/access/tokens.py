"""The decision about our own tokens: first the account, then the priority registry."""

import secrets
from collections.abc import Sequence
from datetime import datetime

from csms.access.decision import Decision, Status
from csms.errors import NotFound
from csms.store.database import Db, Row

_UNMISTAKABLE = "ABCDEFGHJKLMNPQRSTUVWXYZ23456789"


def unguessable_id() -> str:
    """80 bits in 16 characters of one case, which every charger can carry."""
    return "".join(secrets.choice(_UNMISTAKABLE) for _ in range(16))


def holder_sql(token_id: str, at: str) -> str:
    """A subquery for the key of the driver who held a token at a time. The arguments are SQL expressions."""
    return f"""(select h.driver_id from token_holders h where h.token_id = {token_id} and h.held_from <= {at}
                order by h.held_from desc limit 1)"""


def grant_in_force_sql(at: str) -> str:
    """The condition that the grant `g` applies to the token `t` at a time."""
    return f"g.token_id = t.id and g.revoked_at is null and {at} < coalesce(g.valid_until, 'infinity')"


async def find_token(db: Db, uid: str) -> int:
    token_id: int | None = await db.fetchval("select id from tokens where lower(uid) = lower($1)", uid)
    if token_id is None:
        raise NotFound(f"there is no token {uid}; see csms token list")
    return token_id


async def decide_own(db: Db, uids: Sequence[str], now: datetime, used_at: datetime | None = None) -> list[Decision]:
    """One decision for each id, in order. The driver is whoever held the token when it was used."""
    rows = await db.fetch(
        f"""select given.uid as given, t.id, t.uid, t.state, t.valid_from, t.valid_until, g.level,
                   {holder_sql("t.id", "$3")} as driver_id
            from unnest($1::text[]) with ordinality given (uid, place)
            left join tokens t on lower(t.uid) = lower(given.uid)
            left join grants g on {grant_in_force_sql("$2")}
            order by given.place""",
        uids,
        now,
        used_at or now,
    )
    return [_decide(row, now) for row in rows]


def _decide(token: Row, now: datetime) -> Decision:
    if token["id"] is None:
        return Decision(Status.UNKNOWN, token["given"])
    if token["state"] == "blocked":
        status = Status.BLOCKED
    elif (token["valid_from"] or now) > now or (token["valid_until"] and token["valid_until"] <= now):
        status = Status.EXPIRED
    else:
        status = Status.ACCEPTED
    level = token["level"] if status is Status.ACCEPTED else None
    return Decision(status, token["uid"], token_id=token["id"], driver_id=token["driver_id"], priority=level)
