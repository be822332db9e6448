"""A driver's own invoices, and their reports for an employer."""

from datetime import date

from pydantic import Field

from csms.billing.debits.accounts import debit_notices
from csms.billing.documents.language import document_language
from csms.billing.driver_invoices.views import DriverInvoice, driver_invoices
from csms.billing.employer_reports.report import report_csv, report_page, reported_charges
from csms.billing.parties import DetailsMissing
from csms.billing.pdfs.store import invoice_pdf
from csms.billing.views import CHARGED_BY_SQL
from csms.common.errors import Conflict, NotFound
from csms.db.installation import provider_zone
from csms.driver_portal.account import MyMonth
from csms.operations.declare import Context, Download, Input, NoInput, Output, Role, operation
from csms.operations.fields import Money, RowId
from csms.tariffs.date_fields import first_day

_MAX_MONTHS = 24


class MyInvoice(Input):
    """Names an invoice of the caller's."""

    id: RowId = Field(description="The invoice's id.")


class MyDebit(Output):
    """An amount that will be collected for an invoice."""

    invoice_id: int
    amount: Money
    collect_on: date
    account: str


class MyReport(Output):
    """A month in which a driver was billed for charging."""

    month: str


@operation("my invoices", "GET /me/invoices", Role.DRIVER)
async def my_invoices(ctx: Context, _: NoInput) -> list[DriverInvoice]:
    """List my invoices and receipts."""
    return await driver_invoices(ctx.db, "d.id = $1 order by i.id desc", ctx.principal.id)


@operation("my debits", "GET /me/debits", Role.DRIVER)
async def my_debits(ctx: Context, _: NoInput) -> list[MyDebit]:
    """List what will be collected from my bank account."""
    notices = await debit_notices(ctx.db, ctx.principal.id, ctx.now.astimezone(await provider_zone(ctx.db)).date())
    return [
        MyDebit(invoice_id=key, amount=each.amount, collect_on=each.collect_on, account="…" + (each.iban or "")[-4:])
        for key, debits in notices.items()
        for each in debits
    ]


@operation("my invoice", "GET /me/invoices/{id}", Role.DRIVER)
async def my_invoice(ctx: Context, one: MyInvoice) -> Download:
    """Save one of my invoices as a PDF."""
    if not await driver_invoices(ctx.db, "d.id = $1 and i.id = $2", ctx.principal.id, one.id):
        raise NotFound("no-such-invoice", invoice=one.id)
    try:
        return await invoice_pdf(ctx, one.id)
    except DetailsMissing as missing:  # only the seller can give them
        raise Conflict("invoice-not-ready") from missing


@operation("my reports", "GET /me/reports", Role.DRIVER)
async def my_reports(ctx: Context, _: NoInput) -> list[MyReport]:
    """List the latest months that have a report for my employer."""
    query = f"select distinct to_char(month, 'YYYY-MM') as month from bills b where {CHARGED_BY_SQL} order by 1 desc"
    return [MyReport(**row) for row in await ctx.db.fetch(f"{query} limit $2", ctx.principal.id, _MAX_MONTHS)]


@operation("my report-page", "GET /me/reports/{month}", Role.DRIVER)
async def my_report_page(ctx: Context, one: MyMonth) -> Download:
    """Show a month's report as a page to print."""
    return await report_page(ctx.db, ctx.principal.id, first_day(one.month), await document_language(ctx, one))


@operation("my report-csv", "GET /me/reports/{month}/csv", Role.DRIVER)
async def my_report_csv(ctx: Context, one: MyMonth) -> Download:
    """Save a month's report for a spreadsheet."""
    month = first_day(one.month)
    return report_csv(await reported_charges(ctx.db, ctx.principal.id, month), month)
