"""The page of one tariff, and the page of who pays which."""

from datetime import timedelta
from zoneinfo import ZoneInfo

from aiohttp import web

from csms.common.text import MAX_PAGE_SIZE
from csms.tariffs.admin.day_prices import TariffDay
from csms.web.pages.framework.cells import as_data
from csms.web.pages.framework.charts import Chart, PriceSpan, price_chart
from csms.web.pages.framework.navigation import RECORDS
from csms.web.pages.framework.request import PageRequest, PageRoute
from csms.web.pages.generic.actions import form_routes
from csms.web.pages.generic.lists import link_to, plain_list
from csms.web.pages.generic.operation_form import FormDesign
from csms.web.pages.generic.records import heading

_MAX_VERSIONS = 20
_TARGET_FIELDS = "site", "charger", "connector", "group", "peer"
_SHOWN_HERE = "day", "prices", "versions"


async def _tariff(ctx: PageRequest) -> web.Response:
    tariff, query = await ctx.run("tariff show", name=ctx.request.match_info["key"]), ctx.request.query
    day = await ctx.run("tariff day", name=tariff.name, day=query.get("day") or None)
    assignments = await ctx.run("tariff assignments", tariff=tariff.name, limit=MAX_PAGE_SIZE)
    zone, is_hourly = ZoneInfo(day.timezone), bool(tariff.ocpi.get("hourly_prices"))
    today = ctx.now.astimezone(zone).date()
    not_offered = *_SHOWN_HERE, *([] if is_hourly else ["import"]), *(["remove"] if assignments else [])
    return ctx.page(
        "tariffs/tariff",
        tariff=tariff,
        day=day,
        zone=zone,
        today=today,
        week=[today + timedelta(days=n) for n in range(7)],
        chart=_chart(ctx, day, zone),
        assignments=assignments,
        versions=await ctx.run("tariff versions", name=tariff.name, limit=_MAX_VERSIONS),
        **heading(ctx, RECORDS["tariff"], as_data(tariff), not_offered),
    )


def _chart(ctx: PageRequest, day: TariffDay, zone: ZoneInfo) -> Chart | None:
    """Return the day's chart, if it has any price. If the currency changes that day, it shows the last one."""
    currencies = [each.currency for each in day.prices if each.currency and each.per_kwh_gross is not None]
    if not currencies:
        return None
    spans = [
        PriceSpan(each.since, each.until, each.per_kwh_gross if each.currency == currencies[-1] else None)
        for each in day.prices
    ]
    return price_chart(ctx.language, spans, zone, currencies[-1], ctx.now)


async def _assignments(ctx: PageRequest) -> web.StreamResponse:
    """Show what applies now and later, by rank. With any query, show the plain list, which searches and exports."""
    if ctx.request.query:
        return await plain_list(ctx)
    assignments = await ctx.run("tariff assignments", limit=MAX_PAGE_SIZE)
    sites = await ctx.run("site list", limit=MAX_PAGE_SIZE)
    return ctx.page(
        "tariffs/assignments",
        assignments=assignments,
        unpriced=[site for site in sites if not site.tariff],
        actions=[link_to(ctx, "tariff assign")] if ctx.may("tariff assign") else [],
    )


async def _ending(ctx: PageRequest) -> FormDesign:
    """Say what applies afterwards, and ask only for the time, if a link has named the assignment to end."""
    target = {name: ctx.request.query[name] for name in _TARGET_FIELDS if ctx.request.query.get(name)}
    return FormDesign("tariffs/end", {"target": target}, present=target or None, fields=["from"] if target else None)


ROUTES = [
    PageRoute("GET", "/tariffs/{key}", _tariff),
    PageRoute("GET", "/assignments", _assignments),
    *form_routes("tariff unassign", _ending),
]
