"""Every page's route, and the one handler that they all go through."""

import functools

from aiohttp import web
from aiohttp.typedefs import Handler

from csms.common.errors import Failure, NotFound, TooMany, Unauthenticated
from csms.common.messages import Message
from csms.db.pool import OUTAGE
from csms.web.pages import actions, chargers, driver, first_run, lists, login, records, sessions, sites
from csms.web.pages.framework import assets
from csms.web.pages.framework.request import Audience, PageBackend, PageRequest, PageRoute
from csms.web.pages.framework.security import HEADERS
from csms.web.requests import add_route

# The first route that fits a path serves it, so the pages that are written by hand come before the generic ones.
_MODULES = login, driver, first_run, sites, chargers, sessions, actions, lists, records
ROUTES: list[PageRoute] = [route for module in _MODULES for route in module.ROUTES]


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
    try:
        await ctx.check_access()
        response = await route.handler(ctx)
    except Unauthenticated:
        response = driver.ask_for_link(ctx) if route.audience is Audience.DRIVER else login.ask_to_sign_in(ctx)
    except Failure as failure:
        response = ctx.page("problem", status=failure.http_status, problem=failure)
        if isinstance(failure, TooMany):
            response.headers["Retry-After"] = str(failure.retry_seconds)
    except OUTAGE:
        response = ctx.page("problem", status=503, problem=Message("page-database-unavailable"))
    if not response.prepared:
        for name, value in HEADERS.items():
            response.headers.setdefault(name, value)
        ctx.cookies.write(response)
    return response
