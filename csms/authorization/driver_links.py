"""A driver's personal link, which opens their page, and the tokens that they hold."""

import secrets
from datetime import datetime

from pydantic import Field

from csms.accounts.drivers import OneDriver, find_driver
from csms.authorization.tokens.fields import NewToken, Token, insert_tokens, token_view
from csms.authorization.tokens.local import holder_sql
from csms.common.errors import NotFound
from csms.db.pool import Db, Row
from csms.operations.context import Context
from csms.operations.declare import Output, Removed, operation
from csms.operations.imports.rows import raise_first
from csms.operations.principal import Principal, Role
from csms.services import Services


class DriverLink(Output):
    driver: str
    link: str = Field(description="Whoever has it can charge as this driver. It cannot be shown again.")


@operation("driver link", "POST /drivers/{name}/link", Role.OPERATOR, example='"Flat 12"')
async def link_driver(ctx: Context, named: OneDriver) -> DriverLink:
    """Make the personal link to a driver's page. Any earlier link stops working."""
    driver, secret = await find_driver(ctx, named.name), secrets.token_urlsafe(24)
    await ctx.db.execute(
        """insert into driver_links values ($1, $2, $3)
           on conflict (driver_id) do update set fingerprint = $2, made_at = $3""",
        driver.id,
        ctx.services.hasher.fingerprint(secret.encode()),
        ctx.now,
    )
    # A phone starts charging on a token, so one who has no card gets a token for it.
    if all(token["kind"] == "vehicle" for token in await held_by(ctx.db, driver.id, ctx.now)):
        raise_first(await insert_tokens(ctx, [NewToken(driver=driver.name)]))
    return DriverLink(driver=driver.name, link=f"{ctx.services.addresses.public_url}me/link/{secret}")


@operation("driver unlink", "DELETE /drivers/{name}/link", Role.OPERATOR, example='"Flat 12"')
async def unlink_driver(ctx: Context, named: OneDriver) -> Removed:
    """Revoke a driver's personal link, which signs them out everywhere. Their cards go on working."""
    driver = await find_driver(ctx, named.name)
    if not await ctx.db.fetchval("delete from driver_links where driver_id = $1 returning true", driver.id):
        raise NotFound(f"{driver.name} has no link")
    return Removed(removed=f"the link of {driver.name}")


@operation(
    "driver tokens",
    "GET /drivers/{name}/tokens",
    Role.OPERATOR,
    example='"Flat 12"',
    columns=["id", "kind", "state", "priority", "valid_until", "sites"],
)
async def list_held(ctx: Context, named: OneDriver) -> list[Token]:
    """List the tokens that a driver holds."""
    held = await held_by(ctx.db, (await find_driver(ctx, named.name)).id, ctx.now)
    return [await token_view(ctx, token["id"]) for token in held]


async def held_by(db: Db, driver_id: int, now: datetime) -> list[Row]:
    return await db.fetch(
        f"""select t.* from tokens t where t.id in (select token_id from token_holders where driver_id = $1)
              and {holder_sql("t.id", "$2")} = $1 order by t.id""",
        driver_id,
        now,
    )


async def driver_by_link(services: Services, secret: str) -> Principal | None:
    row = await services.pool.fetchrow(
        "select d.id, d.name from driver_links l join drivers d on d.id = l.driver_id where l.fingerprint = $1",
        services.hasher.fingerprint(secret.encode(errors="replace")),
    )
    return Principal.of_driver(*row) if row else None
