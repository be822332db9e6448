"""`csms driver link`, `unlink` and `tokens`: a driver's personal link, and the tokens that they hold."""

from pydantic import Field

from csms.accounts.drivers import OneDriver, find_driver
from csms.accounts.page_access import revoke_page
from csms.authorization.driver_links import make_link
from csms.authorization.tokens.fields import Token
from csms.authorization.tokens.holders import why_cannot_charge
from csms.authorization.tokens.local import tokens_held_by
from csms.authorization.tokens.repository import token_view
from csms.common.errors import NotFound
from csms.common.messages import Message
from csms.operations.declare import Context, Output, Removed, Role, operation
from csms.operations.fields import Worded

_TOKEN_COLUMNS = ["id", "kind", "state", "priority", "valid_until", "sites"]


class DriverLink(Output):
    """The personal link to a driver's page."""

    driver: str
    link: str = Field(description="Anybody who has this link can charge as this driver. It cannot be shown again.")
    cannot_charge: Worded | None = Field(description="Why the link cannot start a charger, if so.")


@operation("driver link", "POST /drivers/{name}/link", Role.OPERATOR, example='"Flat 12"')
async def link_driver(ctx: Context, named: OneDriver) -> DriverLink:
    """Make the personal link to a driver's page. Any earlier link stops working, and every device is signed out."""
    driver = await find_driver(ctx, named.name)
    link = await make_link(ctx, driver.id)
    return DriverLink(driver=driver.name, link=link, cannot_charge=await why_cannot_charge(ctx.db, driver.id, ctx.now))


@operation("driver unlink", "DELETE /drivers/{name}/link", Role.OPERATOR, example='"Flat 12"')
async def unlink_driver(ctx: Context, named: OneDriver) -> Removed:
    """Shut a driver out of their page until you make a new link. Their cards still work.

    Their link stops working, every device is signed out, and they cannot sign in by email.
    """
    driver = await find_driver(ctx, named.name)
    if await ctx.db.fetchval("select page = 'revoked' from drivers where id = $1", driver.id):
        raise NotFound("driver-has-no-link", name=driver.name)
    await revoke_page(ctx.db, driver.id)
    return Removed(removed=str(Message("driver-link-removed", name=driver.name)))


@operation("driver tokens", "GET /drivers/{name}/tokens", Role.OPERATOR, example='"Flat 12"', columns=_TOKEN_COLUMNS)
async def list_driver_tokens(ctx: Context, named: OneDriver) -> list[Token]:
    """List the tokens that a driver holds."""
    held = await tokens_held_by(ctx.db, (await find_driver(ctx, named.name)).id, ctx.now)
    return [await token_view(ctx, token["id"]) for token in held]
