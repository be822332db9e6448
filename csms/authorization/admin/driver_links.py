"""`csms driver link`, `unlink` and `tokens`: a driver's personal link, and the tokens that they hold."""

import secrets

from pydantic import Field

from csms.accounts.drivers import OneDriver, find_driver
from csms.authorization.tokens.fields import NewToken, Token
from csms.authorization.tokens.local import tokens_held_by
from csms.authorization.tokens.repository import insert_token, token_view
from csms.common.errors import NotFound
from csms.common.messages import Message
from csms.operations.declare import Context, Output, Removed, Role, operation

_TOKEN_COLUMNS = ["id", "kind", "state", "priority", "valid_until", "sites"]


class DriverLink(Output):
    """The personal link to a driver's page."""

    driver: str
    link: str = Field(description="Anybody who has this link can charge as this driver. It cannot be shown again.")


@operation("driver link", "POST /drivers/{name}/link", Role.OPERATOR, example='"Flat 12"')
async def link_driver(ctx: Context, named: OneDriver) -> DriverLink:
    """Make the personal link to a driver's page. Any earlier link stops working."""
    driver, secret = await find_driver(ctx, named.name), secrets.token_urlsafe(24)
    query = """insert into driver_links (driver_id, fingerprint, made_at) values ($1, $2, $3)
               on conflict (driver_id) do update set fingerprint = $2, made_at = $3"""
    await ctx.db.execute(query, driver.id, ctx.services.hasher.fingerprint(secret.encode()), ctx.now)
    # A phone starts charging with a token, so a driver who has no card gets a generated one.
    if all(token["kind"] == "vehicle" for token in await tokens_held_by(ctx.db, driver.id, ctx.now)):
        await insert_token(ctx, NewToken(driver=driver.name))
    return DriverLink(driver=driver.name, link=f"{ctx.services.addresses.public_url}me/link/{secret}")


@operation("driver unlink", "DELETE /drivers/{name}/link", Role.OPERATOR, example='"Flat 12"')
async def unlink_driver(ctx: Context, named: OneDriver) -> Removed:
    """Remove a driver's personal link. This signs them out on every device. Their cards still work."""
    driver = await find_driver(ctx, named.name)
    if not await ctx.db.fetchval("delete from driver_links where driver_id = $1 returning true", driver.id):
        raise NotFound("driver-has-no-link", name=driver.name)
    return Removed(removed=str(Message("driver-link-removed", name=driver.name)))


@operation("driver tokens", "GET /drivers/{name}/tokens", Role.OPERATOR, example='"Flat 12"', columns=_TOKEN_COLUMNS)
async def list_driver_tokens(ctx: Context, named: OneDriver) -> list[Token]:
    """List the tokens that a driver holds."""
    held = await tokens_held_by(ctx.db, (await find_driver(ctx, named.name)).id, ctx.now)
    return [await token_view(ctx, token["id"]) for token in held]
