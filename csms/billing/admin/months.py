"""`csms month`: checking and closing the accounts of a month."""

from collections import Counter
from datetime import date, datetime
from decimal import Decimal
from typing import Literal
from zoneinfo import ZoneInfo

from pydantic import Field

from csms.billing.driver_invoices.beyond_bills import BEYOND_BILLS_BY_MONTH_SQL, fees_and_rounding
from csms.billing.driver_invoices.issuing import invoice_month
from csms.billing.fees.due import items_due, months_to_invoice
from csms.billing.invoices.sent import issue_due
from csms.billing.loose_ends import UnbilledSession, blocking_count, count_loose_ends, loose_ends, unbilled_ids
from csms.billing.session_billing import bill_sessions
from csms.billing.transaction import accounting_for, first_open_month
from csms.common.errors import Conflict
from csms.db.installation import provider_zone
from csms.db.pool import Db
from csms.events.log import EventType
from csms.operations.declare import Context, Input, Output, Role, operation
from csms.operations.fields import Money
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
    state: Literal["open", "closed"]
    currency: str
    drivers_gross: Money = Field(description="Billed to our drivers, roaming included.")
    fees: Money = Field(Decimal(0), description="The fees and one-off items on the month's invoices, with VAT.")
    rounding: Money = Field(Decimal(0), description="What the invoices' VAT adds to the bills'.")
    peers_gross: Money = Field(description="Billed to peers, for their drivers.")
    cost_gross: Money = Field(description="Billed by peers, for our drivers.")


class ListedMonth(MonthTotal):
    """A month's totals in one currency. If it has no bills, the currency is empty."""

    loose_ends: int | None = Field(
        None, description="If you asked: how many of the month's charging sessions cannot be billed, in any currency."
    )


class ClosedMonth(Output):
    """What closing a month has done."""

    month: str
    loose_ends: int = Field(description="How many sessions could not be billed, in this month and all earlier ones.")
    invoices_issued: int = Field(description="How many invoices went to peers.")
    driver_invoices_issued: int
    totals: list[MonthTotal]


@operation("month list", "GET /months", Role.VIEWER)
async def list_months(ctx: Context, query: MonthQuery) -> list[ListedMonth]:
    """List the months that have bills, with their totals, newest first."""
    totals = await month_totals(ctx.db, None)
    if not query.loose_ends:
        return [ListedMonth(**dict(total)) for total in totals]
    unbilled, first_open = Counter[str](), await first_open_month(ctx.db, PROVIDER)
    for each in await count_loose_ends(ctx.db, month_after(ctx.now.date())):
        unbilled[each.month] += each.sessions
    for (owner_id,) in await ctx.db.fetch("select distinct owner_id from fees"):
        its_first = await first_open_month(ctx.db, owner_id)
        for day in await months_to_invoice(ctx.db, owner_id, its_first, ctx.now.date()):
            unbilled.setdefault(f"{day:%Y-%m}", 0)  # a month that has only fees must be closed too
    nothing = dict.fromkeys(("drivers_gross", "peers_gross", "cost_gross"), Decimal(0))
    totals += [
        MonthTotal(month=month, state="closed" if first_day(month) < first_open else "open", currency="", **nothing)
        for month in unbilled.keys() - {total.month for total in totals}
    ]
    totals.sort(key=lambda total: total.month, reverse=True)
    return [ListedMonth(**dict(total), loose_ends=unbilled[total.month]) for total in totals]


@operation("month check", "GET /months/{month}/loose-ends", Role.VIEWER, example="2026-11", scope=SiteFiltered())
async def check_month(ctx: Context, one: OneMonth) -> list[UnbilledSession]:
    """List the charging sessions that cannot be billed as they are, in this month and all earlier ones."""
    return await loose_ends(ctx.db, first_day(one.month), ctx.site_ids)


@operation("month close", "POST /months/{month}/close", Role.FINANCE, example="2026-11")
async def close_month(ctx: Context, given: MonthClosing) -> ClosedMonth:
    """Close the accounts of a month and of all earlier ones. This cannot be undone.

    Bills and payments that arrive later go into the next month.
    """
    tx, month = await accounting_for(ctx), first_day(given.month)
    if month < await first_open_month(ctx.db, PROVIDER):
        raise Conflict("month-closed-already", month=given.month)
    if zone := await zone_still_in(ctx.db, month, ctx.now):
        raise Conflict("month-not-over", month=given.month, zone=zone)
    await bill_sessions(tx, await unbilled_ids(ctx.db, month))
    left = await count_loose_ends(ctx.db, month)
    if (new := blocking_count(left)) and not given.anyway:
        raise Conflict("month-has-unbilled-sessions", count=new, field="anyway")
    to_drivers = []
    for (owner_id,) in await ctx.db.fetch("select id from owners order by id"):
        for each in await months_to_invoice(ctx.db, owner_id, await first_open_month(ctx.db, owner_id), month):
            to_drivers += await invoice_month(tx, owner_id, each, await items_due(tx, owner_id, each))
    await ctx.db.execute("insert into month_closings (month, closed_at) values ($1, $2)", month, ctx.now)
    await tx.emit(EventType.MONTH_CLOSED, month=given.month)
    issued, totals = await issue_due(await accounting_for(ctx)), await month_totals(ctx.db, month)
    return ClosedMonth(
        month=given.month,
        loose_ends=sum(each.sessions for each in left),
        invoices_issued=len(issued),
        driver_invoices_issued=len(to_drivers),
        totals=totals,
    )


async def zone_still_in(db: Db, month: date, now: datetime) -> str | None:
    """Return our time zone or a site's in which a month is not over yet, if there is one."""
    zones = [(await provider_zone(db)).key, *(row[0] for row in await db.fetch("select distinct timezone from sites"))]
    return next((zone for zone in zones if now.astimezone(ZoneInfo(zone)).date() < month_after(month)), None)


async def month_totals(db: Db, only: date | None) -> list[MonthTotal]:
    """Return what was billed in one month or in all, for each currency."""
    rows = await db.fetch(
        f"""select to_char(month, 'YYYY-MM') as month, case when month < $2 then 'closed' else 'open' end as state,
                   currency, coalesce(drivers, 0) as drivers_gross, coalesce(peers, 0) as peers_gross,
                   coalesce(cost, 0) as cost_gross, items_gross, beyond_bills
            from (select month, currency, sum(gross * (driver_id is not null)::int) as drivers,
                         sum(gross * (peer_id is not null and direction = 'sent')::int) as peers,
                         sum(gross * (direction = 'received')::int) as cost
                  from bills where $1::date is null or month = $1 group by 1, 2) billed
            full join ({BEYOND_BILLS_BY_MONTH_SQL}) invoiced using (month, currency) order by 1 desc, 3""",
        only,
        await first_open_month(db, PROVIDER),
    )
    return [MonthTotal(**row, **fees_and_rounding(row)) for row in rows]
