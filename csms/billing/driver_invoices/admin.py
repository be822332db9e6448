"""`csms driver invoices` and `invoice to-drivers`: listing drivers' invoices and receipts."""

from typing import Annotated

from pydantic import Field

from csms.accounts.drivers import OneDriver, find_driver
from csms.accounts.list_filters import driver_named
from csms.billing.driver_invoices.views import DriverInvoice, driver_invoices
from csms.db.installation import provider_zone
from csms.operations.declare import Context, Role, operation
from csms.operations.fields import Name, Unaudited
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import ListQuery
from csms.tariffs.date_fields import Month, first_day

_COLUMNS = ["number", "kind", "month", "due_on", "amount", "owed", "currency", "payment_reference"]


class DriverInvoiceQuery(ListQuery):
    """Which drivers' invoices to list."""

    month: Month | None = Field(None, description="List only the invoices for this month, such as 2026-11.")
    driver: Annotated[Name | None, Unaudited] = Field(None, description="Show only this driver.")
    unpaid: bool = Field(False, description="List only those on which something is owed.")
    overdue: bool = Field(False, description="List only those that are unpaid after their due date.")


@operation("driver invoices", "GET /drivers/{name}/invoices", Role.VIEWER, example='"Flat 12"', columns=_COLUMNS)
async def list_driver_invoices(ctx: Context, named: OneDriver) -> list[DriverInvoice]:
    """List a driver's invoices, receipts and credit notes, newest first."""
    driver = await find_driver(ctx, named.name)
    return await driver_invoices(ctx.db, "d.id = $1 order by i.id desc", driver.id)


@operation(
    "invoice to-drivers",
    "GET /driver-invoices",
    Role.VIEWER,
    example="--month 2026-11 --unpaid",
    columns=["number", "driver", "kind", "month", "due_on", "amount", "owed", "currency", "state"],
)
async def list_invoices_to_drivers(ctx: Context, query: DriverInvoiceQuery) -> list[DriverInvoice]:
    """List all drivers' invoices, receipts and credit notes, newest first."""
    today = ctx.now.astimezone(await provider_zone(ctx.db)).date()
    keyset = KeysetQuery.newest_first(query, "i.id")
    keyset.search("i.invoiceid", "i.payment_reference", "d.name", "d.reference")
    keyset.where("i.month = {}", first_day(query.month) if query.month else None)
    keyset.where("d.id = {}", await driver_named(ctx, query.driver))
    keyset.only("i.owed > 0", query.unpaid or query.overdue).where("i.due_on < {}", today if query.overdue else None)
    return keyset.page(await driver_invoices(ctx.db, keyset.sql, *keyset.values), lambda invoice: invoice.id)
