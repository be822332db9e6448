"""The decision about our own tokens: first the account, then the priority registry."""

import secrets
from collections.abc import Sequence
from datetime import datetime
from typing import TypeVar

from csms.accounts.ledger import has_credit_sql
from csms.authorization.decision import Decision, TokenStatus, TransactionStart
from csms.authorization.levels import is_emergency
from csms.authorization.priority_registry import LevelQuery, find_levels
from csms.authorization.tokens.spelling import token_key, vehicle_uid
from csms.common.errors import NotFound
from csms.db.pool import Db, Row
from csms.operations.pagination import ListQuery

Query = TypeVar("Query", bound=ListQuery)

_UNMISTAKABLE = "ABCDEFGHJKLMNPQRSTUVWXYZ23456789"


def unguessable_id() -> str:
    """80 bits in 16 characters of one case, which every charger can carry."""
    return "".join(secrets.choice(_UNMISTAKABLE) for _ in range(16))


def holder_sql(token_id: str, at: str) -> str:
    """A subquery for the key of the driver who held a token at a time. The arguments are SQL expressions."""
    return f"""(select h.driver_id from token_holders h where h.token_id = {token_id} and h.held_from <= {at}
                order by h.held_from desc limit 1)"""


def token_named_sql(uid: str) -> str:
    """A subquery for the key of the token that an id stands for, in any spelling; or that a PIN does.

    Where one card is on record in several, each keeps its own, and any other goes to a blocked one or the first.
    """
    return f"""coalesce((select n.id from tokens n where token_key(n.uid) = token_key({uid})
                         order by lower(n.uid) = lower({uid}) desc, n.state = 'blocked' desc, n.id limit 1),
                        (select n.id from tokens n where token_key(n.pin) = token_key({uid}) and n.pin is not null
                         order by lower(n.pin) = lower({uid}) desc, n.state = 'blocked' desc, n.id limit 1))"""


async def find_token(db: Db, uid: str) -> int:
    token_id: int | None = await db.fetchval(f"select {token_named_sql('$1')}", uid)
    if token_id is None:
        raise NotFound(f"there is no token {uid}; see csms token list")
    return token_id


async def use_stored_spelling(db: Db, query: Query) -> Query:
    """A search for a whole id becomes one for that token as it is on record."""
    named = f"select uid from tokens where id = {token_named_sql('$1')}"
    uid = query.search and await db.fetchval(named, query.search)
    return query.model_copy(update={"search": uid}) if uid else query


async def decide_own(
    db: Db, uses: Sequence[tuple[str, int | None]], now: datetime, used_at: datetime | None = None
) -> list[Decision]:
    """One decision for each id and site, in order. The driver is whoever held the token when it was used."""
    rows = await db.fetch(
        f"""select given.uid as given, given.site_id, t.*, d.id as driver_id, d.prepaid
            from unnest($1::text[], $2::bigint[]) with ordinality given (uid, site_id, place)
            left join tokens t on t.id = {token_named_sql("given.uid")}
            left join drivers d on d.id = {holder_sql("t.id", "$3")}
            order by given.place""",
        [uid for uid, _ in uses],
        [site_id for _, site_id in uses],
        used_at or now,
    )
    applicants = [LevelQuery(row["site_id"], row["id"], vehicle_uid(row["given"])) for row in rows]
    found, out_of_credit = await find_levels(db, applicants, now), await _out_of_credit(db, rows, used_at or now)
    return [
        _decide(row, level, now, lacks_credit=(row["driver_id"], row["site_id"]) in out_of_credit)
        for row, level in zip(rows, found, strict=True)
    ]


async def _out_of_credit(db: Db, uses: list[Row], at: datetime) -> set[tuple[int, int | None]]:
    """The prepaid drivers who have no credit, each with the site. It is a large query, so others are spared it."""
    if not (prepaid := {(use["driver_id"], use["site_id"]) for use in uses if use["prepaid"]}):
        return set()
    rows = await db.fetch(
        f"""select * from unnest($1::bigint[], $2::bigint[]) given (driver_id, site_id)
            where not {has_credit_sql("given.driver_id", "given.site_id", "$3::timestamptz")}""",
        *zip(*prepaid, strict=True),
        at,
    )
    return {(row["driver_id"], row["site_id"]) for row in rows}


def status_of(token: Row, site_id: int | None, now: datetime, *, lacks_credit: bool) -> TokenStatus:
    if token["state"] == "blocked":
        return TokenStatus.BLOCKED
    if (token["valid_from"] or now) > now or (token["valid_until"] and token["valid_until"] <= now):
        return TokenStatus.EXPIRED
    if token["site_ids"] is not None and site_id not in token["site_ids"]:
        return TokenStatus.NOT_HERE
    return TokenStatus.NO_CREDIT if lacks_credit else TokenStatus.ACCEPTED


def _decide(token: Row, level: str | None, now: datetime, *, lacks_credit: bool) -> Decision:
    if token["id"] is None:
        return Decision(TokenStatus.UNKNOWN, token["given"])
    status = status_of(token, token["site_id"], now, lacks_credit=lacks_credit and not is_emergency(level))
    return Decision(
        status,
        token["uid"],
        token_id=token["id"],
        driver_id=token["driver_id"],
        priority=level if status is TokenStatus.ACCEPTED else None,
        parent=token["parent"],
        valid_until=token["valid_until"],
        max_concurrent=token["max_concurrent"],
        pin=token["given"] if token["pin"] and token_key(token["pin"]) == token_key(token["given"]) else None,
    )


async def in_use_elsewhere(db: Db, token_id: int, charger_id: int, use: TransactionStart) -> int:
    """How many cars were charging on a token when it was used. One on the same EVSE has only lost its stop."""
    count: int = await db.fetchval(
        """select count(*) from sessions s left join evses e on e.id = s.evse_id
           where s.token_id = $1 and s.ended_at is null and s.allowed and s.started_at <= $4
             and (s.charger_id, e.number) is distinct from ($2, $3)""",
        token_id,
        charger_id,
        use.evse_number,
        use.at,
    )
    return count
