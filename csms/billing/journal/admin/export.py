"""`csms journal export`, and `journal datev` for what DATEV's files need."""

import asyncio
from datetime import timedelta
from typing import Literal

from pydantic import Field

from csms.billing.closing import require_closed
from csms.billing.journal.datev import DatevClient, datev_batch
from csms.billing.journal.numbering import OwnNumber, journal_lines
from csms.billing.journal.plain_csv import journal_csv
from csms.billing.journal.reading import month_vouchers
from csms.common.errors import Conflict, NotFound
from csms.db.installation import provider_zone
from csms.operations.changes import Changes
from csms.operations.declare import Context, Download, Input, NoInput, Output, Role, operation
from csms.tariffs.date_fields import Month, first_day, month_after
from csms.tariffs.seller import PROVIDER
from csms.tariffs.simple_tariffs import CurrencyCode


class MonthAsCsv(Input):
    """A month to save as a CSV file."""

    month: Month = Field(description="The month, such as 2026-11.")
    decimal_comma: bool = Field(False, description="Write 12,50 and not 12.50, with semicolons between the columns.")


class JournalExport(MonthAsCsv):
    """Which journal to save."""

    format: Literal["csv", "datev"] = Field("csv", description="The format of the file.")
    currency: CurrencyCode | None = Field(None, description="Leave out all other currencies.")


class DatevChanges(Changes):
    """Changes to the details for DATEV. What is left out stays as it is."""

    consultant: int | None = Field(None, ge=1001, le=9_999_999, description="Your accountant's number at DATEV.")
    client: int | None = Field(None, ge=1, le=99_999, description="Your client number with your accountant.")
    fiscal_year_start: int | None = Field(None, ge=1, le=12, description="The month in which your fiscal year begins.")
    account_length: int | None = Field(None, ge=4, le=8, description="How many digits your general accounts have.")


class DatevDetails(Output):
    """How your books are set up in DATEV."""

    consultant: int | None
    client: int | None
    fiscal_year_start: int
    account_length: int


@operation("journal export", "GET /journal", Role.FINANCE, example="--month 2026-11 --out journal.csv")
async def export_journal(ctx: Context, asked: JournalExport) -> Download:
    """Save a closed month's invoices and payments for a bookkeeping program, with your own account numbers."""
    owner_id, month = ctx.owner_id or PROVIDER, first_day(asked.month)
    last_day, closed_at = month_after(month) - timedelta(days=1), await require_closed(ctx.db, owner_id, month)
    details = await show_datev.function(ctx, NoInput())
    if asked.format == "datev" and not (details.consultant and details.client):
        raise Conflict("datev-lacks-client")
    query = f"select {', '.join(OwnNumber._fields)} from account_numbers where owner_id = $1 order by id"
    own = [OwnNumber(*row) for row in await ctx.db.fetch(query, owner_id)]
    vouchers = await month_vouchers(ctx.db, owner_id, month, last_day, closed_at)
    wanted = [each for each in vouchers if asked.currency in (None, each.currency)]
    if not (lines := await asyncio.to_thread(journal_lines, wanted, own, month, last_day)):
        raise NotFound("journal-empty", month=asked.month)
    if asked.format == "csv":
        content = await asyncio.to_thread(journal_csv, lines, decimal_comma=asked.decimal_comma)
        return Download.of(f"journal-{asked.month}.csv", content)
    made_at = closed_at.astimezone(await provider_zone(ctx.db))
    content = await asyncio.to_thread(datev_batch, lines, DatevClient(**dict(details)), last_day, made_at)
    return Download.of(f"EXTF_Buchungsstapel_{asked.month}.csv", content)


@operation("journal show", "GET /datev-details", Role.FINANCE)
async def show_datev(ctx: Context, _: NoInput) -> DatevDetails:
    """Show your details for DATEV."""
    query = """select datev_consultant as consultant, datev_client as client, fiscal_year_start, account_length
               from owners where id = $1"""
    (row,) = await ctx.db.fetch(query, ctx.owner_id or PROVIDER)
    return DatevDetails(**row)


@operation("journal datev", "PATCH /datev-details", Role.FINANCE, example="--consultant 29098 --client 55003")
async def set_datev(ctx: Context, changes: DatevChanges) -> DatevDetails:
    """Set your details for DATEV. Your accountant knows them."""
    await ctx.db.execute(
        """update owners set datev_consultant = coalesce($2, datev_consultant),
                             datev_client = coalesce($3, datev_client),
                             fiscal_year_start = coalesce($4, fiscal_year_start),
                             account_length = coalesce($5, account_length) where id = $1""",
        ctx.owner_id or PROVIDER,
        *(getattr(changes, name) for name in DatevClient._fields),
    )
    return await show_datev.function(ctx, NoInput())
