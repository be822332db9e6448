"""Finding a peer's charger. The search is posted, so that a position gets into no address, history or proxy's log."""

from http import HTTPStatus

from aiohttp import web

from csms.common.errors import Invalid
from csms.driver_portal import nearby
from csms.web.pages.framework.request import Audience, PageRequest, PageRoute


async def _nearby(ctx: PageRequest) -> web.Response:
    if not (await ctx.run(nearby.search_offer)).offered:
        return ctx.redirect("/me/")
    search = {name: ctx.text(name) for name in ("latitude", "longitude", "town") if ctx.text(name)}
    try:
        return ctx.page("driver/nearby", sites=await ctx.run(nearby.list_nearby, **search) if search else None)
    except Invalid:
        return ctx.page("driver/nearby", status=HTTPStatus.BAD_REQUEST, sites=[])


ROUTES = [PageRoute(method, "/me/nearby", _nearby, Audience.DRIVER) for method in ("GET", "POST")]
