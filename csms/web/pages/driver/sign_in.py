"""How a driver signs in and out."""

from datetime import timedelta

from aiohttp import web

from csms.authorization.driver_links import driver_by_link
from csms.common.errors import NotFound
from csms.web.pages.framework.request import Audience, PageRequest, PageRoute

_COOKIE_LIFETIME = timedelta(days=400)  # the most that browsers allow


def ask_for_link(ctx: PageRequest) -> web.Response:
    """Return the page that asks a driver who is not signed in to open their personal link."""
    return ctx.page("driver/stranger", status=403)


async def _follow_link(ctx: PageRequest) -> web.Response:
    secret = ctx.request.match_info["secret"]
    if await driver_by_link(ctx.services, secret) is None:
        raise NotFound("driver-link-invalid")
    ctx.cookies.set(Audience.DRIVER, secret, _COOKIE_LIFETIME)
    return ctx.redirect("/me/")


async def _sign_out(ctx: PageRequest) -> web.Response:
    ctx.cookies.remove(Audience.DRIVER)
    return ctx.page("driver/stranger")


ROUTES = [
    PageRoute("GET", "/me/link/{secret}", _follow_link, Audience.ANYBODY),
    PageRoute("POST", "/me/sign-out", _sign_out, Audience.DRIVER),
]
