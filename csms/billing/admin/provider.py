"""`csms provider`."""

from typing import Literal

from pydantic import Field

from csms.db.pool import Db
from csms.fleet.topics import FLEET_CHANGED, SITE_CHANGED
from csms.operations.context import Context
from csms.operations.declare import Input, Nothing, Output, operation
from csms.operations.fields import Money, Text, Zone
from csms.operations.principal import Role
from csms.tariffs.simple_tariffs import TypedVat


class ProviderChanges(Input):
    legal_name: Text | None = Field(None, description="Our name on invoices and statements.")
    address: Text | None = Field(None, description="Our address, with commas between its lines.")
    vat_id: Text | None = Field(None, description="Our VAT id.")
    vat: TypedVat | Literal[""] | None = Field(
        None, description="Our usual VAT in percent: for new tariffs, and for peers' bills that come without VAT."
    )
    payment_details: Text | None = Field(None, description="How to pay us, such as an IBAN.")
    timezone: Zone | None = Field(
        None, description="Such as Europe/Oslo: for the books, and for sites with none of their own."
    )


class ProviderView(Output):
    id: str
    url: str
    legal_name: str | None
    address: str | None
    vat_id: str | None
    vat: Money | None
    payment_details: str | None
    timezone: str
    sites_in_other_zones: list[str]


@operation("provider show", "GET /provider", Role.VIEWER)
async def show_provider(ctx: Context, _: Nothing) -> ProviderView:
    """Show who we are to peers and on paper."""
    return await provider_view(ctx.db, ctx.services.addresses.ispcp_url)


@operation(
    "provider set", "PATCH /provider", Role.FINANCE, example='--legal-name "Alpha Charging AS" --vat-id NO999999999MVA'
)
async def set_provider(ctx: Context, changes: ProviderChanges) -> ProviderView:
    """Change who we are on paper. An empty value removes one. Invoices that have been issued stay as they are."""
    for column, value in changes.model_dump(exclude_none=True).items():
        await ctx.db.execute(f"update installation set {column} = $1", None if value == "" else value)
    for (site_id,) in await ctx.db.fetch(
        """update sites set timezone = provider_zone()
           where not has_own_zone and timezone <> provider_zone() returning id"""
    ):
        ctx.announce(SITE_CHANGED, site_id)
    ctx.announce(FLEET_CHANGED, None)
    return await provider_view(ctx.db, ctx.services.addresses.ispcp_url)


async def provider_view(db: Db, url: str) -> ProviderView:
    (row,) = await db.fetch(
        """select provider_id as id, legal_name, address, vat_id, vat, payment_details, provider_zone() as timezone,
                  array(select name from sites where timezone <> provider_zone() order by lower(name))
                  as sites_in_other_zones
           from installation"""
    )
    return ProviderView(**row, url=url)
