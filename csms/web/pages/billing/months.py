"""The end of a month: the list of months, one month's checklist, and closing it."""

from datetime import timedelta

from aiohttp import web

from csms.billing.admin.month_end import MonthEnd
from csms.billing.debits.views import DebitFile
from csms.common.errors import Failure, Forbidden
from csms.operations.pagination import found_in_memory
from csms.tariffs.date_fields import first_day, month_after
from csms.web.pages.framework import addresses
from csms.web.pages.framework.request import PageRequest, PageRoute
from csms.web.pages.generic import lists, outcomes


async def _months(ctx: PageRequest) -> web.Response:
    searched = ctx.request.query.get("search") or None
    rows, this_month = await ctx.run("month list", loose_ends=True), f"{ctx.now.astimezone(ctx.zone):%Y-%m}"
    to_close = [row.month for row in rows if row.state == "open" and row.month < this_month]
    return ctx.page(
        "billing/months",
        rows=found_in_memory(rows, searched),
        searched=searched,
        this_month=this_month,
        to_close=min(to_close, default=None),
        actions=[lists.link_to(ctx, "provider set")] if ctx.may("provider set") else [],
    )


async def _month(ctx: PageRequest) -> web.Response:
    end: MonthEnd = await ctx.run("month show", month=ctx.request.match_info["month"])
    last_day = month_after(first_day(end.month)) - timedelta(days=1)
    has_peers = bool(await ctx.run_if_allowed("peer list", limit=1))
    has_datev = ctx.may("journal show") and (await ctx.run("journal show")).consultant
    file = await _debit_file(ctx, end)
    return ctx.page(
        "billing/month", end=end, last_day=last_day, has_peers=has_peers, has_datev=has_datev, debit_file=file
    )


async def _debit_file(ctx: PageRequest, end: MonthEnd) -> DebitFile | None:
    """Return the latest file of direct debits, if it was made after the month was closed, and still stands."""
    files: list[DebitFile] = await ctx.run_if_allowed("debit list", limit=1) or []
    return next((f for f in files if end.closed_at and f.created_at >= end.closed_at and f.state != "cancelled"), None)


async def _close(ctx: PageRequest) -> web.Response:
    if not ctx.may("month close"):
        raise Forbidden("page-forbidden")
    if not (month := ctx.request.query.get("month")):
        return ctx.redirect("/months")
    back, problem, not_closed = addresses.of_record("months", month), None, []
    if ctx.request.method == "POST":
        try:
            closed = await ctx.run("month close", month=month, anyway=bool(ctx.text("anyway")))
            if not (not_closed := closed.not_closed):
                return ctx.redirect(back, outcomes.toast(ctx.language, "month close", ctx.language.month(month)))
        except Failure as failure:
            problem = failure
    end: MonthEnd = await ctx.run("month show", month=month)
    earlier = {
        row.month for row in await ctx.run("month list", loose_ends=True) if row.state == "open" and row.month < month
    }
    values = {"end": end, "earlier": sorted(earlier), "problem": problem, "not_closed": not_closed, "back": back}
    return ctx.page("billing/close", problem.http_status if problem else 200, **values)


ROUTES = [
    lists.designed_list("/months", _months),
    PageRoute("GET", "/months/{month}", _month),
    *(PageRoute(method, addresses.of_operation("month close"), _close) for method in ("GET", "POST")),
]
