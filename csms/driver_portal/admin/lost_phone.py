"""`csms driver lost-phone`: shutting out whoever finds a driver's phone, and letting the driver charge again."""

from datetime import timedelta

from pydantic import Field

from csms.accounts.drivers import Driver, OneDriver, find_driver
from csms.accounts.page_access import end_page_access
from csms.authorization.admin.priority import copy_grants, grant_terms
from csms.authorization.admin.tokens import OneToken, block_token
from csms.authorization.driver_links import make_link
from csms.authorization.tokens.holders import TERMS, add_phone_token, why_cannot_charge
from csms.authorization.tokens.local import tokens_held_by
from csms.common.messages import Message
from csms.db.pool import Row
from csms.languages.choice import language_of
from csms.notifications.mail import Mail, Mailer, provider_name
from csms.operations.declare import Context, Output, Role, operation
from csms.operations.fields import Worded

_MAIL_LIFETIME = timedelta(days=3)


class LostPhone(OneDriver):
    """Whose phone is lost, and what its finder may have."""

    keep_cards: bool = Field(
        False, description="Do not block their cards and PINs. Whoever has copied a QR code can then use it."
    )
    remove_email: bool = Field(
        False, description="Remove their address and send nothing, so that the finder cannot sign in by email."
    )
    replace_blocked: bool = Field(
        False, description="If all their cards were blocked already, still give them a token that works."
    )
    dry_run: bool = Field(False, description="Show what would happen, and change nothing.")


class LostPhoneResult(Output):
    """What was ended and blocked, and how the driver goes on."""

    driver: str
    signed_out: int = Field(description="How many devices were signed in.")
    blocked: list[str] = Field(description="The tokens that are now blocked.")
    kept: list[str] = Field(description="The cards and PINs that still work, although the page showed their codes.")
    replacements: list[str] = Field(description="The new tokens of their page. Each has the terms of a blocked one.")
    link: str | None = Field(description="Anybody who has this link can charge as this driver. A dry run makes none.")
    mailed_to: str | None = Field(description="The address to which the link is being sent.")
    cannot_charge: Worded | None = Field(description="Why the driver still cannot charge, if so.")
    dry_run: bool


@operation("driver lost-phone", "POST /drivers/{name}/lost-phone", Role.OPERATOR, example='"Flat 12" --keep-cards')
async def lost_phone(ctx: Context, given: LostPhone) -> LostPhoneResult:
    """Sign a driver out everywhere, block the cards that their page showed, and make a new link that can charge."""
    driver, ctx.dry_run = await find_driver(ctx, given.name), given.dry_run
    signed_out = await end_page_access(ctx.db, driver.id)
    held = await tokens_held_by(ctx.db, driver.id, ctx.now)
    shown = [token for token in held if token["kind"] != "vehicle"]
    active = [token for token in shown if token["state"] == "active"]
    kept = [token for token in active if given.keep_cards and token["kind"] != "app"]
    blocked = [token for token in active if token not in kept]
    await _replace(ctx, driver.id, shown[-1:] if given.replace_blocked and not active else blocked)
    for token in blocked:
        await block_token.function(ctx, OneToken(id=token["uid"]))

    if given.remove_email:
        await ctx.db.execute("update drivers set email = null where id = $1", driver.id)
    address = driver.email if ctx.part(Mailer).is_set_up and not given.remove_email else None
    link = await make_link(ctx, driver.id, by_email=bool(address))
    if address:
        await _mail_link(ctx, driver, address, link)
    earlier = {token["id"] for token in held}
    return LostPhoneResult(
        driver=driver.name,
        signed_out=signed_out,
        blocked=[token["uid"] for token in blocked],
        kept=[token["uid"] for token in kept],
        replacements=[t["uid"] for t in await tokens_held_by(ctx.db, driver.id, ctx.now) if t["id"] not in earlier],
        link=None if given.dry_run else link,
        mailed_to=address,
        cannot_charge=await why_cannot_charge(ctx.db, driver.id, ctx.now),
        dry_run=given.dry_run,
    )


async def _replace(ctx: Context, driver_id: int, tokens: list[Row]) -> None:
    """Add a token for each set of terms among these, so that the driver may do just what they could before."""
    replaced = []
    for token in tokens:
        terms = [token[column] for column in TERMS], await grant_terms(ctx, token["id"])
        if terms not in replaced and not (token["valid_until"] and token["valid_until"] <= ctx.now):
            replaced.append(terms)
            # A card keeps its grants too, since it may be unblocked. Nobody has a use for the old phone's token.
            new_id = await add_phone_token(ctx, driver_id, token)
            await copy_grants(ctx, token["id"], new_id, move=token["kind"] == "app")


async def _mail_link(ctx: Context, driver: Driver, address: str, link: str) -> None:
    language, provider = await language_of(ctx.db, "driver", driver.id), await provider_name(ctx.db)
    subject = language.message(Message("new-link-mail-subject", provider=provider))
    text = language.message(Message("new-link-mail-text", provider=provider, name=driver.name, link=link))
    await ctx.part(Mailer).post(ctx.db, Mail(address, subject, text, language.code, provider), _MAIL_LIFETIME)
