"""A driver's tokens as a whole: the one that comes with their page, and whether any of them can charge."""

from datetime import datetime

from csms.authorization.decision import TokenStatus
from csms.authorization.tokens.fields import NewToken
from csms.authorization.tokens.local import decide_own, find_token, holder_sql, tokens_held_by
from csms.authorization.tokens.repository import insert_token
from csms.common.messages import Message
from csms.db.pool import Db, Row
from csms.operations.context import Context

TERMS = "valid_from", "valid_until", "site_ids", "parent", "max_concurrent"  # the columns that limit a token

# The token that comes closest to charging gives the reason.
_REASONS = {
    TokenStatus.NO_CREDIT: "driver-has-no-credit",
    TokenStatus.OVERDUE: "refusal-overdue",
    TokenStatus.EXPIRED: "driver-tokens-not-valid",
    TokenStatus.NOT_HERE: "driver-tokens-have-no-site",
    TokenStatus.BLOCKED: "driver-tokens-blocked",
}


async def add_phone_token(ctx: Context, driver_id: int, like: Row | None) -> int:
    """Give a driver a generated token, with the terms of another if there is one. Return its database id."""
    new = NewToken()
    await insert_token(ctx, new)
    token_id, terms = await find_token(ctx.db, new.id), ", ".join(TERMS)
    hold = "insert into token_holders (token_id, held_from, driver_id) values ($1, '-infinity', $2)"
    await ctx.db.execute(hold, token_id, driver_id)
    if like:
        copy = f"update tokens set ({terms}) = (select {terms} from tokens where id = $2) where id = $1"
        await ctx.db.execute(copy, token_id, like["id"])
    return token_id


async def give_first_token(ctx: Context, driver_id: int) -> None:
    """Give a token to a driver who has none that a phone can start with. It has the limits of their vehicle, if any.

    A driver who signs in by themselves gets none if the operator may have meant them to have none.
    """
    held = await tokens_held_by(ctx.db, driver_id, ctx.now)
    if any(token["kind"] != "vehicle" for token in held):
        return
    if ctx.principal.kind != "driver" or await is_due_a_token(ctx.db, driver_id, ctx.now):
        await add_phone_token(ctx, driver_id, held[0] if held else None)


async def is_due_a_token(db: Db, driver_id: int, now: datetime) -> bool:
    """Return whether signing in may bring a token: none of theirs is blocked, was removed or was given to another."""
    query = f"""select may_get_token and not exists (
                    select from token_holders mine join tokens t on t.id = mine.token_id where mine.driver_id = $1
                    and (t.state = 'blocked' or {holder_sql("t.id", "$2")} is distinct from $1))
                from drivers where id = $1"""
    return bool(await db.fetchval(query, driver_id, now))


async def record_removal(db: Db, token_id: int) -> None:
    """Call this before a token is removed, so that nobody who has held it gets another by signing in."""
    holders = "select driver_id from token_holders where token_id = $1"
    await db.execute(f"update drivers set may_get_token = false where id in ({holders})", token_id)


async def why_cannot_charge(db: Db, driver_id: int, now: datetime) -> Message | None:
    """Return why neither a driver's page nor any card of theirs can start a charger, or None if one can."""
    held = await tokens_held_by(db, driver_id, now)
    tries = [(token, site_id) for token in held for site_id in token["site_ids"] or [None]]
    decisions = await decide_own(db, [(token["uid"], site_id) for token, site_id in tries], now)
    statuses = [TokenStatus.ACCEPTED if each.outsider else each.status for each in decisions]  # it works at home
    results = [(token["kind"] == "vehicle", status) for (token, _), status in zip(tries, statuses, strict=True)]
    if (False, TokenStatus.ACCEPTED) in results:
        return None
    reason = Message(next((code for key, code in _REASONS.items() if (False, key) in results), "driver-has-no-token"))
    return Message("driver-only-by-vehicle", reason=reason) if (True, TokenStatus.ACCEPTED) in results else reason
