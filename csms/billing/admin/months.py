"""`csms month`: checking and closing the accounts of a month."""

from collections import Counter
from datetime import date
from decimal import Decimal
from typing import Any, Literal

from pydantic import Field

from csms.billing.closing import books_of, close_books, months_to_close
from csms.billing.driver_invoices.beyond_bills import BEYOND_BILLS_BY_MONTH_SQL, fees_and_rounding
from csms.billing.invoices.sent import issue_due
from csms.billing.loose_ends import UnbilledSession, count_loose_ends, loose_ends
from csms.billing.transaction import accounting_for
from csms.common.errors import Conflict
from csms.common.messages import Message
from csms.common.money import as_price
from csms.db.isolation.connections import across_owners
from csms.db.pool import Db
from csms.operations.declare import Context, Input, Output, Role, operation
from csms.operations.fields import Money, Worded
from csms.operations.owners.labels import OwnerLabel
from csms.operations.scope import SiteFiltered
from csms.tariffs.date_fields import Month, first_day, month_after
from csms.tariffs.seller import PROVIDER


class OneMonth(Input):
    """A calendar month."""

    month: Month = Field(description="The month, such as 2026-11.")


class MonthQuery(Input):
    """Which months to list."""

    loose_ends: bool = Field(
        False,
        description="Count the charging sessions that cannot be billed, and list the months that have only those.",
    )


class MonthClosing(OneMonth):
    """The month to close."""

    anyway: bool = Field(
        False, description="Close it even if some sessions cannot be billed. Once corrected, they go in the next month."
    )


class MonthTotal(Output):
    """What was billed in one month and one currency."""

    month: str
    owner: OwnerLabel = None
    state: Literal["open", "closed"]
    currency: str
    drivers_gross: Money = Field(description="Billed to our drivers, roaming included.")
    peers_gross: Money = Field(description="Billed to peers, for their drivers.")
    cost_gross: Money = Field(description="Billed by peers, for our drivers.")
    fees: Money = Field(Decimal(0), description="The fees and one-off items on the month's invoices, with VAT.")
    rounding: Money = Field(Decimal(0), description="What the invoices' VAT adds to the bills'.")


class ListedMonth(MonthTotal):
    """A month's totals in one currency. If it has no bills, the currency is empty."""

    loose_ends: int | None = Field(
        None, description="If you asked: how many of the month's charging sessions cannot be billed, in any currency."
    )


class OpenBooks(Output):
    """An owner whose month could not be closed, and why."""

    owner: str
    reason: Worded


class ClosedMonth(Output):
    """What closing a month has done."""

    month: str
    not_closed: list[OpenBooks] = Field(default=[], exclude_if=lambda books: not books)
    loose_ends: int = Field(description="How many sessions could not be billed, in this month and all earlier ones.")
    invoices_issued: int = Field(description="How many invoices went to peers.")
    driver_invoices_issued: int
    settlements_issued: int = Field(0, exclude_if=lambda count: not count)
    totals: list[MonthTotal]


@operation("month list", "GET /months", Role.VIEWER)
async def list_months(ctx: Context, query: MonthQuery) -> list[ListedMonth]:
    """List the months that have bills, with their totals, newest first."""
    rows = await _total_rows(ctx.db, None, ctx.owner_id)
    if not query.loose_ends:
        return [ListedMonth(**row) for row in rows]
    unbilled, listed = Counter[tuple[int, str]](), {(row["owner_id"], row["month"]) for row in rows}
    for each in await count_loose_ends(ctx.db, month_after(ctx.now.date()), ctx.owner_id):
        unbilled[each.owner_id, each.month] += each.sessions
    nothing = dict.fromkeys(("drivers_gross", "peers_gross", "cost_gross"), Decimal(0))
    for books in await books_of(ctx.db, ctx.owner_id):
        months = {month for owner_id, month in unbilled if owner_id == books.owner_id}
        months |= {f"{day:%Y-%m}" for day in await months_to_close(ctx.db, books, ctx.now.date())}
        label = await ctx.db.fetchval("select owner_label($1)", books.owner_id)
        rows += [
            {"owner_id": books.owner_id, "owner": label, "month": month, "currency": "", **nothing}
            | {"state": "closed" if first_day(month) < books.first_open else "open"}
            for month in months
            if (books.owner_id, month) not in listed
        ]
    rows.sort(key=lambda row: row["month"], reverse=True)
    return [ListedMonth(**row, loose_ends=unbilled[row["owner_id"], row["month"]]) for row in rows]


@operation("month check", "GET /months/{month}/loose-ends", Role.VIEWER, example="2026-11", scope=SiteFiltered())
async def check_month(ctx: Context, one: OneMonth) -> list[UnbilledSession]:
    """List the charging sessions that cannot be billed as they are, in this month and all earlier ones."""
    return await loose_ends(ctx.db, first_day(one.month), ctx.owner_id, ctx.site_ids)


@operation("month close", "POST /months/{month}/close", Role.FINANCE, example="2026-11")
async def close_month(ctx: Context, given: MonthClosing) -> ClosedMonth:
    """Close the accounts of a month and of all earlier ones. This cannot be undone.

    Bills and payments that arrive later go into the next month.
    """
    tx, month = await accounting_for(ctx), first_day(given.month)
    async with across_owners(ctx.db):  # a settlement is in the provider's books too
        every = await books_of(ctx.db, ctx.owner_id)
        if not (still_open := [books for books in every if books.first_open <= month]):
            raise Conflict("month-closed-already", month=given.month)
        done, refused = [], {}
        for books in still_open:
            await ctx.db.execute("savepoint books")
            try:
                done.append(await close_books(tx, books, month, anyway=given.anyway))
            except Conflict as conflict:
                await ctx.db.execute("rollback to savepoint books")
                refused[books.name or ctx.services.provider_id] = conflict
            await ctx.db.execute("release savepoint books")
        if not done:
            raise _none_closed(refused) if len(every) > 1 else refused.popitem()[1]
        issued = await issue_due(tx) if ctx.owner_id in (None, PROVIDER) else []
    return ClosedMonth(
        month=given.month,
        not_closed=[OpenBooks(owner=name, reason=Message.of(why)) for name, why in refused.items()],
        loose_ends=sum(each.loose_ends for each in done),
        invoices_issued=len(issued),
        driver_invoices_issued=sum(each.driver_invoices for each in done),
        settlements_issued=sum(each.settlements for each in done),
        totals=await month_totals(ctx.db, month, ctx.owner_id),
    )


def _none_closed(refused: dict[str, Conflict]) -> Conflict:
    reasons = [Message("about-owner", owner=name, reason=why) for name, why in refused.items()]
    return Conflict("no-books-closed", reasons=reasons)


async def month_totals(db: Db, month: date, owner_id: int | None) -> list[MonthTotal]:
    """Return what was billed in a month, for each owner and currency."""
    return [MonthTotal(**row) for row in await _total_rows(db, month, owner_id)]


async def _total_rows(db: Db, only: date | None, owner_id: int | None) -> list[dict[str, Any]]:
    rows = await db.fetch(
        f"""select to_char(month, 'YYYY-MM') as month, owner_id, owner_label(owner_id) as owner, currency,
                   case when month < first_open_month(owner_id) then 'closed' else 'open' end as state,
                   coalesce(drivers, 0) as drivers_gross, coalesce(peers, 0) as peers_gross,
                   coalesce(cost, 0) as cost_gross, items_gross, beyond_bills
            from (select owner_id, month, currency, sum(gross * (driver_id is not null)::int) as drivers,
                         sum(gross * (peer_id is not null and direction = 'sent')::int) as peers,
                         sum(gross * (direction = 'received')::int) as cost
                  from bills where $1::date is null or month = $1 group by 1, 2, 3) billed
            full join ({BEYOND_BILLS_BY_MONTH_SQL}) invoiced using (owner_id, month, currency)
            where owner_id = coalesce($2, owner_id) order by 1 desc, owner_id, currency""",
        only,
        owner_id,
    )
    sums = "drivers_gross", "peers_gross", "cost_gross"
    return [{**row, **{n: as_price(row[n], row["currency"]) for n in sums}, **fees_and_rounding(row)} for row in rows]
