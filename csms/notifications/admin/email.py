"""`csms email test` and `csms driver notices`: testing the mail server, and choosing the drivers who get email."""

import secrets

from pydantic import Field

from csms.accounts.drivers import OneDriver, find_driver
from csms.auth.admin.users import OneUser, show_user
from csms.common.errors import Conflict, Unavailable
from csms.common.messages import Message
from csms.languages.choice import language_of
from csms.notifications.admin.webhooks import DeliveryReport
from csms.notifications.driver_mail import wants_notices
from csms.notifications.mail import Mail, Mailer, provider_name
from csms.operations.declare import Context, Input, Output, Role, operation
from csms.operations.fields import Name


class DriverNoticesChoice(Input):
    """Names a driver, and says whether they want emails about their charging."""

    name: Name = Field(description="The name of the driver.")
    wanted: bool | None = Field(None, description="Whether the driver has asked for these emails.")


class DriverNotices(Output):
    """Whether a driver gets emails about their charging."""

    driver: str
    wanted: bool


@operation("email test", "POST /users/{name}/test-email", Role.ADMIN, example="admin", calls_external=True)
async def try_email(ctx: Context, one: OneUser) -> DeliveryReport:
    """Send a test email to a user now, and show whether the mail server took it."""
    user = await show_user.function(ctx, one)
    if not user.email:
        raise Conflict("user-has-no-email", name=user.name)
    user_id = await ctx.db.fetchval("select id from users where name = $1 and removed_at is null", user.name)
    language, provider = await language_of(ctx.db, "user", user_id), await provider_name(ctx.db)
    subject = language.message(Message("test-mail-subject", provider=provider))
    mail = Mail(user.email, subject, language.message(Message("test-mail-text")), language.code, provider)
    try:
        await ctx.part(Mailer).send(mail, secrets.token_hex(16), ctx.now)
    except Unavailable as failure:
        raise Conflict(failure.message) from None
    return DeliveryReport(delivered_to=user.email)


@operation("driver show-notices", "GET /drivers/{name}/notices", Role.VIEWER, example='"Flat 12"')
async def show_driver_notices(ctx: Context, one: OneDriver) -> DriverNotices:
    """Show whether a driver gets an email when their car waits, charges again or is done."""
    driver = await find_driver(ctx, one.name)
    return DriverNotices(driver=driver.name, wanted=await wants_notices(ctx.db, driver.id))


@operation("driver notices", "PATCH /drivers/{name}/notices", Role.OPERATOR, example='"Flat 12" --wanted')
async def driver_notices(ctx: Context, choice: DriverNoticesChoice) -> DriverNotices:
    """Set whether a driver gets an email when their car waits, charges again or is done."""
    driver = await find_driver(ctx, choice.name)
    if choice.wanted and not await ctx.db.fetchval("select email from drivers where id = $1", driver.id):
        raise Conflict("driver-has-no-email", name=driver.name)
    if choice.wanted:
        await ctx.db.execute("insert into drivers_to_notify (driver_id) values ($1) on conflict do nothing", driver.id)
    elif choice.wanted is False:
        await ctx.db.execute("delete from drivers_to_notify where driver_id = $1", driver.id)
    return DriverNotices(driver=driver.name, wanted=await wants_notices(ctx.db, driver.id))
