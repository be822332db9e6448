"""`csms email test` and `csms driver notices`."""

import secrets

from pydantic import Field

from csms.accounts.drivers import find_driver
from csms.auth.admin.users import OneUser, show_user
from csms.common.errors import Conflict, Unavailable
from csms.notifications.driver_mail import set_wish, wish_of
from csms.notifications.mail import Mail, Mailer
from csms.notifications.webhook_fields import Delivered
from csms.operations.context import Context
from csms.operations.declare import Input, Output, operation
from csms.operations.fields import Name
from csms.operations.principal import Role


class Wish(Input):
    name: Name = Field(description="The driver's name.")
    wanted: bool | None = Field(None, description="Whether they have asked for them.")


class DriverNotices(Output):
    driver: str
    wanted: bool


@operation("email test", "POST /users/{name}/test-email", Role.ADMIN, example="admin", calls_external=True)
async def try_email(ctx: Context, one: OneUser) -> Delivered:
    """Send a user an email now, and say what the mail server made of it."""
    user = await show_user.function(ctx, one)
    if not user.email:
        raise Conflict(f"{user.name} has no email address; see csms user set --email")
    mail = Mail(user.email, f"{ctx.services.provider_id}: a test", "Email from fairamp reaches you.\n")
    try:
        await ctx.part(Mailer).send(mail, secrets.token_hex(16), ctx.now)
    except Unavailable as failure:
        raise Conflict(str(failure)) from None
    return Delivered(delivered_to=user.email)


@operation("driver notices", "PATCH /drivers/{name}/notices", Role.OPERATOR, example='"Flat 12" --wanted')
async def driver_notices(ctx: Context, wish: Wish) -> DriverNotices:
    """Save or show whether a driver gets email when their car waits, charges again or is done."""
    driver = await find_driver(ctx, wish.name)
    if wish.wanted and not await ctx.db.fetchval("select email from drivers where id = $1", driver.id):
        raise Conflict(f"{driver.name} has no email address; see csms driver set --email")
    if wish.wanted is not None:
        await set_wish(ctx.db, driver.id, wish.wanted)
    return DriverNotices(driver=driver.name, wanted=await wish_of(ctx.db, driver.id))
