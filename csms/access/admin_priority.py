"""`csms priority`: the registry of emergency vehicles (Vemulapalli 2012)."""

from datetime import datetime
from typing import Annotated

from pydantic import BeforeValidator, Field

from csms.access.decision import ACCESS_CHANGED, EmergencyLevel
from csms.access.tokens import find_token, grant_in_force_sql
from csms.errors import Invalid, NotFound
from csms.operations.context import Context
from csms.operations.declare import Input, Nothing, Output, Removed, operation
from csms.operations.fields import Name, Text
from csms.operations.keys import Role
from ispcp.values import Instant


class ForToken(Input):
    token: Name = Field(description="The token's id.")


class NewGrant(ForToken):
    level: Annotated[EmergencyLevel, BeforeValidator(str)] = Field(description="1 is served first.")
    authority: Text | None = Field(None, description="Who vouches for the vehicle.")
    until: Instant | None = Field(None, description="When the grant ends, such as 2027-01-31T00:00:00Z.")


class Grant(Output):
    token: str
    level: str
    authority: str | None
    since: datetime
    until: datetime | None


@operation(
    "priority grant",
    "POST /grants",
    Role.ADMIN,
    arguments=["token"],
    example='04A1B2C3 --level 1 --authority "County ambulance service"',
)
async def grant(ctx: Context, new: NewGrant) -> Grant:
    """Serve a token's vehicle before ordinary drivers, from now on. This replaces an earlier grant."""
    if new.until and new.until <= ctx.now:
        raise Invalid("is in the past", field="until")
    token_id = await find_token(ctx.db, new.token)
    await _revoke(ctx, token_id)
    await ctx.db.execute(
        "insert into grants (token_id, level, authority, valid_from, valid_until) values ($1, $2, $3, $4, $5)",
        token_id,
        new.level,
        new.authority,
        ctx.now,
        new.until,
    )
    return (await _grants(ctx, token_id))[0]


@operation("priority revoke", "DELETE /grants/{token}", Role.ADMIN, example="04A1B2C3")
async def revoke(ctx: Context, given: ForToken) -> Removed:
    """End a token's priority, also if it is charging now."""
    if not await _revoke(ctx, await find_token(ctx.db, given.token)):
        raise NotFound(f"the token {given.token} has no priority")
    return Removed(removed=given.token)


@operation("priority list", "GET /grants", Role.OPERATOR)
async def list_grants(ctx: Context, _: Nothing) -> list[Grant]:
    """List the grants in force."""
    return await _grants(ctx, None)


async def _revoke(ctx: Context, token_id: int) -> bool:
    ctx.announce(ACCESS_CHANGED, None)
    revoked = await ctx.db.fetch(
        "update grants set revoked_at = $2 where token_id = $1 and revoked_at is null returning id", token_id, ctx.now
    )
    return bool(revoked)


async def _grants(ctx: Context, token_id: int | None) -> list[Grant]:
    rows = await ctx.db.fetch(
        f"""select t.uid as token, g.level, g.authority, g.valid_from as since, g.valid_until as until
            from tokens t join grants g on {grant_in_force_sql("$2")}
            where $1::bigint is null or t.id = $1 order by g.level, lower(t.uid)""",
        token_id,
        ctx.now,
    )
    return [Grant(**row) for row in rows]
