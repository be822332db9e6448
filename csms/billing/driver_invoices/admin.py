"""`csms driver invoices`: a driver's invoices and receipts."""

from csms.accounts.drivers import OneDriver, find_driver
from csms.billing.driver_invoices.views import DriverInvoice, driver_invoices
from csms.operations.declare import Context, Role, operation

_COLUMNS = ["number", "kind", "month", "due_on", "amount", "owed", "currency", "payment_reference"]


@operation("driver invoices", "GET /drivers/{name}/invoices", Role.VIEWER, example='"Flat 12"', columns=_COLUMNS)
async def list_driver_invoices(ctx: Context, named: OneDriver) -> list[DriverInvoice]:
    """List a driver's invoices, receipts and credit notes, newest first."""
    driver = await find_driver(ctx, named.name)
    return await driver_invoices(ctx.db, "d.id = $1 order by i.id desc", driver.id)
