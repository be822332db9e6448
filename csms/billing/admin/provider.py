"""`csms provider`: our own name, legal details, time zone and language."""

from typing import ClassVar, Literal

from pydantic import Field

from csms.fleet.topics import FLEET_CHANGED, SITE_CHANGED
from csms.languages.codes import ENGLISH
from csms.operations.changes import Changes
from csms.operations.declare import Context, NoInput, Output, Role, operation
from csms.operations.fields import LanguageCode, Money, Text, Zone
from csms.tariffs.seller import PROVIDER, Seller, seller_of
from csms.tariffs.simple_tariffs import TypedVat


class ProviderChanges(Changes):
    """Changes to our own details. What is left out stays as it is."""

    when_empty: ClassVar = {"language": ENGLISH}

    name: Text | None = Field(None, description="The name that drivers know us by. By default, our legal name.")
    legal_name: Text | None = Field(None, description="Our name on invoices and statements.")
    address: Text | None = Field(None, description="Our address, with commas between its lines.")
    vat_id: Text | None = Field(None, description="Our VAT id.")
    vat: TypedVat | Literal[""] | None = Field(
        None, description="Our usual VAT in percent. New tariffs get it, and so do peers' bills that come without VAT."
    )
    payment_details: Text | None = Field(None, description="How to pay us, such as an IBAN.")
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
    name: str | None
    legal_name: str | None
    address: str | None
    vat_id: str | None
    vat: Money | None
    payment_details: str | None
    timezone: str
    language: str
    sites_in_other_zones: list[str]


@operation("provider show", "GET /provider", Role.VIEWER)
async def show_provider(ctx: Context, _: NoInput) -> ProviderView:
    """Show our provider id, our address for peers, and our details for invoices and statements."""
    (own,) = await ctx.db.fetch(
        """select name, language, provider_zone() as timezone, array(
               select name from sites where timezone <> provider_zone() order by lower(name)) as sites_in_other_zones
           from installation"""
    )
    seller = await seller_of(ctx.db, PROVIDER)
    return ProviderView(**seller._asdict(), **own, id=seller.provider_id, url=ctx.services.addresses.ispcp_url)


@operation(
    "provider set", "PATCH /provider", Role.FINANCE, example='--legal-name "Alpha Charging AS" --vat-id NO999999999MVA'
)
async def set_provider(ctx: Context, changes: ProviderChanges) -> ProviderView:
    """Change our name, our details for invoices and statements, our time zone or our language.

    An empty value removes a detail. Invoices that have been issued stay as they are.
    """
    for column, value in changes.model_dump(exclude_none=True).items():
        table, row = ("owners", f"id = {PROVIDER}") if column in Seller._fields else ("installation", "only_row")
        await ctx.db.execute(f"update {table} set {column} = $1 where {row}", None if value == "" else value)
    for (site_id,) in await ctx.db.fetch(
        """update sites set timezone = provider_zone()
           where not has_own_zone and timezone <> provider_zone() returning id"""
    ):
        ctx.publish_after_commit(SITE_CHANGED, site_id)
    ctx.publish_after_commit(FLEET_CHANGED, None)
    return await show_provider.function(ctx, NoInput())
