"""`csms provider`: our own name, legal details, time zone and language."""

import re
from typing import Annotated, ClassVar

from pydantic import AfterValidator, Field

from csms.common.errors import BadValue, Forbidden
from csms.common.messages import Message
from csms.db.isolation.connections import across_owners
from csms.fleet.topics import FLEET_CHANGED, SITE_CHANGED
from csms.languages.codes import ENGLISH
from csms.operations.declare import Context, NoInput, Output, Role, operation
from csms.operations.fields import LanguageCode, Money, Text, Zone
from csms.tariffs.seller import PROVIDER, seller_of
from csms.tariffs.seller_changes import SellerChanges, require_no_ocpi_link, update_seller


def _party_id(text: str) -> str:
    if not re.fullmatch(r"([A-Za-z0-9]{3})?", text):
        raise BadValue("bad-party-id")
    return text.upper()


class ProviderChanges(SellerChanges):
    """Changes to our own details. What is left out stays as it is."""

    when_empty: ClassVar = {"language": ENGLISH}

    name: Text | None = Field(None, description="The name that drivers know us by. By default, our legal name.")
    party_id: Annotated[Text, AfterValidator(_party_id)] | None = Field(
        None, description="Our three letters or digits in OCPI, such as ABC. They go with our country."
    )
    timezone: Zone | None = Field(
        None,
        description="The time zone for the accounts and for sites that have none of their own, such as Europe/Oslo.",
    )
    language: LanguageCode | None = Field(
        None, description="The language for people who have none of their own, such as de. By default, English."
    )


class ProviderView(Output):
    """Who we are to peers, and on invoices and statements."""

    id: str
    url: str
    versions_url: str = Field(description="Our address for OCPI peers.")
    name: str | None
    legal_name: str | None
    address: str | None
    country: str | None
    party_id: str | None
    vat_id: str | None
    vat: Money | None
    iban: str | None
    creditor_id: str | None
    payment_details: str | None
    payment_days: int
    timezone: str
    language: str
    sites_in_other_zones: list[str]


@operation("provider show", "GET /provider", Role.VIEWER)
async def show_provider(ctx: Context, _: NoInput) -> ProviderView:
    """Show our provider id, our address for peers, and our details for invoices and statements."""
    (own,) = await ctx.db.fetch(
        """select name, party_id, language, provider_zone() as timezone, array(
               select name from sites where timezone <> provider_zone() order by lower(name)) as sites_in_other_zones
           from installation"""
    )
    seller = await seller_of(ctx.db, ctx.owner_id or PROVIDER)
    name = await ctx.db.fetchval("select name from owners where id = $1", seller.owner_id) or own["name"]
    urls = {"url": ctx.services.addresses.ispcp_url, "versions_url": ctx.services.addresses.versions_url}
    return ProviderView(**seller._asdict(), **{**own, "name": name, **urls}, id=seller.provider_id)


@operation(
    "provider set", "PATCH /provider", Role.FINANCE, example='--legal-name "Alpha Charging AS" --vat-id NO999999999MVA'
)
async def set_provider(ctx: Context, changes: ProviderChanges) -> ProviderView:
    """Change our name, our details for invoices and statements, our time zone or our language.

    An empty value removes a detail. Invoices that have been issued stay as they are.
    """
    await update_seller(ctx.db, ctx.owner_id or PROVIDER, changes)
    shared = changes.model_dump(exclude={*SellerChanges.model_fields}, exclude_none=True)
    if ctx.owner_id in (None, PROVIDER):
        await _set_installation(ctx, shared)
    elif field := next(iter(shared), None):
        raise Forbidden("operation-forbidden", name=field, reason=Message("for-staff-only"), field=field)
    ctx.publish_after_commit(FLEET_CHANGED, None)
    return await show_provider.function(ctx, NoInput())


async def _set_installation(ctx: Context, columns: dict[str, str]) -> None:
    follow = """update sites set timezone = provider_zone()
                where not has_own_zone and timezone <> provider_zone() returning id"""
    async with across_owners(ctx.db) as db:
        if columns.get("party_id", held := await db.fetchval("select party_id from installation")) != held:
            await require_no_ocpi_link(db, "party_id")
        for column, value in columns.items():
            await db.execute(f"update installation set {column} = $1", value or None)
        for (site_id,) in await db.fetch(follow):
            ctx.publish_after_commit(SITE_CHANGED, site_id)
