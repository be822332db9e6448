"""`csms provider`."""

from pydantic import Field

from csms.operations.context import Context
from csms.operations.declare import Input, Nothing, Output, operation
from csms.operations.fields import Text, Zone
from csms.operations.keys import Role
from csms.store.database import Db
from csms.store.installation import books_zone


class ProviderChanges(Input):
    legal_name: Text | None = Field(None, description="Our name on invoices and statements.")
    address: Text | None = Field(None, description="Our address, with commas between its lines.")
    vat_id: Text | None = Field(None, description="Our VAT id.")
    payment_details: Text | None = Field(None, description="How to pay us, such as an IBAN.")
    timezone: Zone | None = Field(None, description="Where days and months begin, for whatever has no site.")


class ProviderView(Output):
    id: str
    url: str
    legal_name: str | None
    address: str | None
    vat_id: str | None
    payment_details: str | None
    timezone: str


@operation("provider show", "GET /provider", Role.VIEWER)
async def show_provider(ctx: Context, _: Nothing) -> ProviderView:
    """Show who we are to peers and on paper."""
    return await ourselves(ctx.db, ctx.services.addresses.ispcp_url)


@operation(
    "provider set", "PATCH /provider", Role.FINANCE, example='--legal-name "Alpha Charging AS" --vat-id NO999999999MVA'
)
async def set_provider(ctx: Context, changes: ProviderChanges) -> ProviderView:
    """Change who we are on paper. An empty value removes one. Invoices that have been issued stay as they are."""
    for column, value in changes.model_dump(exclude_none=True).items():
        await ctx.db.execute(f"update installation set {column} = $1", value or None)
    return await ourselves(ctx.db, ctx.services.addresses.ispcp_url)


async def ourselves(db: Db, url: str) -> ProviderView:
    (row,) = await db.fetch("select provider_id as id, legal_name, address, vat_id, payment_details from installation")
    return ProviderView(**row, url=url, timezone=(await books_zone(db)).key)
