"""Finding our own tokens, and deciding about them: first by the account, then by the priority registry."""

import secrets
from collections.abc import Sequence
from datetime import datetime
from typing import TypeVar

from csms.accounts.ledger import has_credit_sql
from csms.authorization.decision import Decision, TokenStatus, TransactionStart
from csms.authorization.levels import is_emergency
from csms.authorization.owners import Host, host_sql, may_roam_sql, works_at
from csms.authorization.priority_registry import LevelQuery, find_levels
from csms.authorization.tokens.spelling import token_key, vehicle_uid
from csms.common.errors import NotFound
from csms.db.pool import Db, Row
from csms.operations.pagination import ListQuery

Query = TypeVar("Query", bound=ListQuery)

NO_SITE = 0  # no site has this id
_ID_ALPHABET = "ABCDEFGHJKLMNPQRSTUVWXYZ23456789"  # without I, O, 0 and 1, which look alike


def unguessable_id() -> str:
    """Return a random id that every charger can carry: 80 bits in 16 characters of one case."""
    return "".join(secrets.choice(_ID_ALPHABET) for _ in range(16))


def holder_sql(token_id: str, at: str) -> str:
    """Return a subquery for the id of the driver who held a token at a time. The arguments are SQL expressions."""
    return f"""(select h.driver_id from token_holders h where h.token_id = {token_id} and h.held_from <= {at}
                order by h.held_from desc limit 1)"""


def token_named_sql(uid: str) -> str:
    """Return a subquery for the database id of the token that an id or a PIN names, in any spelling.

    If one card is stored in several spellings, each names its own row. Any other names a blocked row, or the first.
    """
    return f"""coalesce((select n.id from tokens n where token_key(n.uid) = token_key({uid})
                         order by lower(n.uid) = lower({uid}) desc, n.state = 'blocked' desc, n.id limit 1),
                        (select n.id from tokens n where token_key(n.pin) = token_key({uid}) and n.pin is not null
                         order by lower(n.pin) = lower({uid}) desc, n.state = 'blocked' desc, n.id limit 1))"""


async def lookup_token(db: Db, uid: str) -> int | None:
    """Return the database id of the token that an id or a PIN names, or None."""
    token_id: int | None = await db.fetchval(f"select {token_named_sql('$1')}", uid)
    return token_id


async def find_token(db: Db, uid: str) -> int:
    """Return the database id of the token that an id or a PIN names, or raise `NotFound`."""
    if (token_id := await lookup_token(db, uid)) is None:
        raise NotFound("no-such-token", id=uid)
    return token_id


async def stored_ids(db: Db, uids: Sequence[str]) -> list[Row]:
    """Return the `uid` and the `kind` of the token that each id or PIN names. The `uid` is empty if there is none."""
    query = f"""select coalesce(t.uid, '') as uid, t.kind from unnest($1::text[]) with ordinality given (uid, place)
                left join tokens t on t.id = {token_named_sql("given.uid")} order by place"""
    return await db.fetch(query, uids)


async def use_stored_spelling(db: Db, query: Query) -> Query:
    """Return a list's query, in which a search for a whole id has become one for that token's stored id."""
    uid = query.search and (await stored_ids(db, [query.search]))[0]["uid"]
    return query.model_copy(update={"search": uid}) if uid else query


async def tokens_held_by(db: Db, driver_id: int, now: datetime) -> list[Row]:
    """Return the tokens that a driver holds."""
    query = f"""select t.* from tokens t where t.id in (select token_id from token_holders where driver_id = $1)
                and {holder_sql("t.id", "$2")} = $1 order by t.id"""
    return await db.fetch(query, driver_id, now)


async def decide_own(
    db: Db, presented: Sequence[tuple[str, int | None]], now: datetime, used_at: datetime | None = None
) -> list[Decision]:
    """Return a decision for each pair of an id and a site. The driver is whoever held the token when it was used.

    Without a site, the charger is a peer's. `NO_SITE` stands for one of ours that is at none.
    """
    query = f"""select given.uid as given, given.site_id, t.*, d.id as driver_id, payer.id as payer_id,
                       payer.prepaid, d.overdue or payer.overdue as overdue,
                       coalesce(d.language, d.browser_language) as language, host.*,
                       {may_roam_sql("t.owner_id")} as may_roam
                from unnest($1::text[], $2::bigint[]) with ordinality given (uid, site_id, place)
                left join tokens t on t.id = {token_named_sql("given.uid")}
                left join drivers d on d.id = {holder_sql("t.id", "$3")}
                left join drivers payer on payer.id = coalesce(d.payer_id, d.id)
                cross join {host_sql("given.site_id")} order by given.place"""
    rows = await db.fetch(query, [uid for uid, _ in presented], [site_id for _, site_id in presented], used_at or now)
    levels = await find_levels(db, [LevelQuery(t["site_id"], t["id"], vehicle_uid(t["given"])) for t in rows], now)
    out_of_credit = await _out_of_credit(db, rows, used_at or now)
    return [
        _decide(row, level, now, lacks_credit=(row["payer_id"], row["site_id"]) in out_of_credit)
        for row, level in zip(rows, levels, strict=True)
    ]


async def _out_of_credit(db: Db, tokens: list[Row], at: datetime) -> set[tuple[int, int | None]]:
    """Return the prepaid drivers who have no credit, each with the site. The query is large, so others skip it."""
    if not (prepaid := {(token["payer_id"], token["site_id"]) for token in tokens if token["prepaid"]}):
        return set()
    query = f"""select * from unnest($1::bigint[], $2::bigint[]) given (driver_id, site_id)
                where not {has_credit_sql("given.driver_id", "given.site_id", "$3::timestamptz")}"""
    return {(row["driver_id"], row["site_id"]) for row in await db.fetch(query, *zip(*prepaid, strict=True), at)}


def status_of(token: Row, site_id: int | None, now: datetime, *, lacks_credit: bool) -> TokenStatus:
    """Return the status of a stored token at a site."""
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
    host = Host(token["host_id"], token["takes_guests"])
    works_here = token["may_roam"] if token["site_id"] is None else works_at(token["owner_id"], host)
    if outsider := status is TokenStatus.ACCEPTED and not (works_here or is_emergency(level)):
        status = TokenStatus.NOT_HERE
    if status is TokenStatus.ACCEPTED and token["overdue"] and not is_emergency(level):
        status = TokenStatus.OVERDUE
    return Decision(
        status,
        token["uid"],
        token_id=token["id"],
        driver_id=token["driver_id"],
        priority=level if status is TokenStatus.ACCEPTED else None,
        parent=token["parent"],
        valid_until=token["valid_until"],
        max_concurrent=token["max_concurrent"],
        driver_language=token["language"],
        outsider=outsider,
        pin=token["given"] if token["pin"] and token_key(token["pin"]) == token_key(token["given"]) else None,
    )


async def in_use_elsewhere(db: Db, token_id: int, charger_id: int, start: TransactionStart) -> int:
    """Count the other cars that were charging on a token at a start. One on the same EVSE has only lost its stop."""
    query = """select count(*) from sessions s left join evses e on e.id = s.evse_id
               where s.token_id = $1 and s.ended_at is null and s.allowed and s.started_at <= $4
                 and (s.charger_id, e.number) is distinct from ($2, $3)"""
    count: int = await db.fetchval(query, token_id, charger_id, start.evse_number, start.at)
    return count
