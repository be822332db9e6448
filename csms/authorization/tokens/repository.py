"""Storing new tokens, and reading tokens back as the operator sees them."""

from collections.abc import Sequence

from csms.accounts.drivers import ensure_drivers
from csms.authorization.decision import ACCESS_CHANGED
from csms.authorization.priority_registry import LevelQuery, find_levels
from csms.authorization.tokens.fields import NewToken, Token
from csms.authorization.tokens.local import find_token, holder_sql, stored_ids
from csms.authorization.tokens.pins import make_pins
from csms.authorization.tokens.spelling import vehicle_uid
from csms.common.errors import Conflict, Failure
from csms.db.installation import provider_zone
from csms.db.isolation.connections import across_owners
from csms.db.isolation.tables import PROVIDER
from csms.fleet.lookup import find_place
from csms.operations.context import Context
from csms.operations.imports.rows import Refusals, raise_first


async def site_ids(ctx: Context, names: Sequence[str] | None) -> list[int] | None:
    """Return the ids of the sites that a token is limited to, or None for anywhere."""
    return [(await find_place(ctx.db, name)).site_id for name in names] if names else None


async def insert_token(ctx: Context, new: NewToken) -> None:
    """Add one token, or raise a `Failure`."""
    raise_first(await insert_tokens(ctx, [new]))


async def create_token(ctx: Context, new: NewToken) -> Token:
    """Add one token and return it. The audit log gets its stored id, which is never a PIN."""
    await insert_token(ctx, new)
    token = await token_view(ctx, await find_token(ctx.db, new.presented))
    ctx.audit_details["id"] = token.id
    return token


async def insert_tokens(ctx: Context, tokens: Sequence[NewToken]) -> Refusals:
    """Add tokens and their new drivers. Return a failure, by index, for each refusal. The caller then undoes it all."""
    drivers = await ensure_drivers(ctx.db, [new.driver for new in tokens if new.driver])
    refusals: Refusals = {}
    sites: dict[tuple[str, ...], list[int] | None] = {}
    rows, zone = [], await provider_zone(ctx.db)
    for index, new in enumerate(tokens):
        if (names := tuple(new.site or ())) not in sites:
            try:
                sites[names] = await site_ids(ctx, names)
            except Failure as failure:
                refusals[index] = failure
        rows.append(
            {name: value or None for name, value in new}
            | new.validity(zone)
            | {"uid": new.presented, "driver_id": drivers.get(new.driver or ""), "site_ids": sites.get(names)}
            | {"kind": new.kind, "state": "blocked" if new.blocked else "active"}
        )
    query = """
        with new as (select * from jsonb_to_recordset($1) as new (
                         uid text, pin text, driver_id bigint, kind text, state text, valid_from timestamptz,
                         valid_until timestamptz, site_ids bigint[], parent text, max_concurrent int, note text)),
        added as (insert into tokens (uid, kind, state, valid_from, valid_until, site_ids, parent, max_concurrent, note,
                                      owner_id)
                  select uid, kind, state, valid_from, valid_until, site_ids, parent, max_concurrent, note, $2 from new
                  where not exists (select from tokens t
                                    where token_key(t.pin) = token_key(new.uid) and t.pin is not null)
                  on conflict do nothing returning id, uid),
        known as (delete from unknown_tokens where token_key(uid) in (select token_key(uid) from added)),
        holders as (insert into token_holders (token_id, held_from, driver_id)
                    select id, '-infinity', driver_id from added join new using (uid) where driver_id is not null)
        select id, uid, pin is not null or token_key(uid) in (select key from pins) as is_pin
        from added join new using (uid)"""
    async with across_owners(ctx.db) as db:  # an id must not be another owner's PIN either
        added = await db.fetch(query, rows, ctx.owner_id or PROVIDER)
    if pin_ids := [row["id"] for row in added if row["is_pin"]]:
        await make_pins(ctx.db, pin_ids, ctx.now)
    added_ids = {row["uid"] for row in added}
    taken = {index: new.presented for index, new in enumerate(tokens) if new.presented not in added_ids}
    for (index, given), (uid, kind) in zip(taken.items(), await stored_ids(ctx.db, [*taken.values()]), strict=True):
        if tokens[index].pin or kind == "pin":
            refusals[index] = Conflict("pin-taken", field="pin" if tokens[index].pin else "id")
        elif uid and uid.lower() != given.lower():
            refusals[index] = Conflict("token-exists-in-other-spelling", id=uid, given=given, field="id")
        else:
            refusals[index] = Conflict("token-exists", id=given, field="id")
    ctx.publish_after_commit(ACCESS_CHANGED, None)
    return refusals


async def token_view(ctx: Context, token_id: int) -> Token:
    """Return the token with this database id."""
    return (await token_views(ctx, "t.id = $1", token_id))[0]


async def token_views(ctx: Context, condition: str, *values: object) -> list[Token]:
    """Return the tokens `t`, with their drivers `d`, that meet an SQL condition."""
    query = f"""select t.uid as id, t.kind, t.state, t.valid_from, t.valid_until, t.parent, t.max_concurrent, t.note,
                       d.name as driver, t.id as key, owner_label(t.owner_id) as owner, contract_id(t.id),
                       case when t.site_ids is not null then
                           array(select name from sites where id = any(t.site_ids) order by name) end as sites
                from tokens t left join drivers d on d.id = {holder_sql("t.id", f"${len(values) + 1}")}
                where {condition}"""
    rows = await ctx.db.fetch(query, *values, ctx.now)
    levels = await find_levels(ctx.db, [LevelQuery(None, row["key"], vehicle_uid(row["id"])) for row in rows], ctx.now)
    return [Token(**row, priority=level) for row, level in zip(rows, levels, strict=True)]
