"""Every page's route, and the one handler that they all go through."""

import functools
from collections.abc import Awaitable

from aiohttp import web
from aiohttp.typedefs import Handler

from csms.common.errors import Failure, NotFound, TooMany, Unauthenticated
from csms.common.messages import Message
from csms.db.pool import OUTAGE
from csms.web.pages import drivers, first_run, language, login, meters, peers, site_energy, sites, switcher
from csms.web.pages.billing import bank, debits, exports, invoices, months, prices, sessions, tariffs
from csms.web.pages.chargers import commands, firmware, overview, service, testing
from csms.web.pages.dead_links import drop_dead_links
from csms.web.pages.driver import account, charge, home, manifest, nearby, sign_in
from csms.web.pages.framework import assets
from csms.web.pages.framework.request import Audience, PageBackend, PageRequest, PageRoute
from csms.web.pages.framework.security import HEADERS
from csms.web.pages.framework.submissions import handle_once
from csms.web.pages.generic import actions, lists, records
from csms.web.pages.visitor import offer, payment
from csms.web.requests import add_route

_FOR_DRIVERS = sign_in, home, charge, nearby, account, manifest, offer, payment
_CHARGERS = overview, service, testing, commands, firmware
_DESIGNED = (
    login,
    language,
    first_run,
    switcher,
    sites,
    meters,
    site_energy,
    drivers,
    peers,
    sessions,
    tariffs,
    prices,
    invoices,
    months,
    bank,
    debits,
    exports,
)
# The first route that fits a path serves it, so the pages that are written by hand come before the generic ones.
_OWN: list[PageRoute] = [route for module in (*_FOR_DRIVERS, *_CHARGERS, *_DESIGNED) for route in module.ROUTES]
_GENERIC: list[PageRoute] = [route for module in (actions, lists, records) for route in module.ROUTES]
_OWN_PATHS = {(route.method, route.path) for route in _OWN}
ROUTES = [*_OWN, *(route for route in _GENERIC if (route.method, route.path) not in _OWN_PATHS)]


def add_pages(app: web.Application, backend: PageBackend) -> None:
    """Add the routes of all pages. A browser that asks for an unknown path gets a page too."""

    @web.middleware
    async def unknown_as_page(request: web.Request, handler: Handler) -> web.StreamResponse:
        is_unknown = isinstance(request.match_info.http_exception, web.HTTPNotFound)
        if is_unknown and "text/html" in request.headers.get("Accept", "") and request.method == "GET":
            return await _serve(backend, PageRoute("GET", request.path, _no_such_page, Audience.ANYBODY), request)
        return await handler(request)

    app.middlewares.append(unknown_as_page)
    app.router.add_get("/static/{name}", assets.serve)
    for route in ROUTES:
        add_route(app, route.method, route.path, functools.partial(_serve, backend, route))


async def _no_such_page(_: PageRequest) -> web.Response:
    raise NotFound("no-such-page")


async def _serve(backend: PageBackend, route: PageRoute, request: web.Request) -> web.StreamResponse:
    """Check access, run a page's handler, and show any failure as a page."""
    ctx = PageRequest(backend, request, route.audience)

    def handle() -> Awaitable[web.StreamResponse]:
        return _page_or_problem(ctx, route.handler(ctx))

    async def check_and_handle() -> web.StreamResponse:
        await ctx.check_access(route)
        return await drop_dead_links(ctx, await (handle_once(ctx, handle) if ctx.principal else handle()))

    response = await _page_or_problem(ctx, check_and_handle())
    if not response.prepared:
        for name, value in HEADERS.items():
            response.headers.setdefault(name, value)
        ctx.cookies.write(response)
    return response


async def _page_or_problem(ctx: PageRequest, page: Awaitable[web.StreamResponse]) -> web.StreamResponse:
    try:
        return await page
    except Unauthenticated:
        return sign_in.ask_for_link(ctx) if ctx.audience is Audience.DRIVER else login.ask_to_sign_in(ctx)
    except Failure as failure:
        response = ctx.page("problem", status=failure.http_status, problem=failure)
        if isinstance(failure, TooMany):
            response.headers["Retry-After"] = str(failure.retry_seconds)
        return response
    except OUTAGE:
        return ctx.page("problem", status=503, problem=Message("page-database-unavailable"))
