"""`csms driver report` and `driver print`: a month of a driver's own charges."""

from pydantic import Field

from csms.accounts.drivers import OneDriver, find_driver
from csms.billing.documents.language import InLanguage, driver_languages
from csms.billing.employer_reports.report import ReportedCharge, report_page, reported_charges
from csms.operations.declare import Context, Download, Role, operation
from csms.tariffs.date_fields import Month, first_day


class DriverMonth(OneDriver):
    """A driver and a month."""

    month: Month = Field(description="The month, such as 2026-11.")


class DriverMonthToPrint(InLanguage, DriverMonth):
    """Which report to print."""


@operation("driver report", "GET /drivers/{name}/reports/{month}", Role.VIEWER, example='"Flat 12" 2026-11 --csv')
async def list_reported_charges(ctx: Context, one: DriverMonth) -> list[ReportedCharge]:
    """List a driver's own charges in a month, with place, energy and price, for their employer."""
    return await reported_charges(ctx.db, (await find_driver(ctx, one.name)).id, first_day(one.month))


@operation(
    "driver print",
    "GET /drivers/{name}/reports/{month}/page",
    Role.VIEWER,
    example='"Flat 12" 2026-11 --out report.html',
)
async def print_report(ctx: Context, one: DriverMonthToPrint) -> Download:
    """Save a driver's own charges in a month as a page to print, for their employer."""
    driver_id = (await find_driver(ctx, one.name)).id
    languages = await driver_languages(ctx.db, one, [driver_id])
    return await report_page(ctx.db, driver_id, first_day(one.month), languages[driver_id])
