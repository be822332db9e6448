"""Choosing the language of the pages."""

from datetime import timedelta

from aiohttp import web

from csms.common.errors import NotFound
from csms.languages.choice import choose_language
from csms.languages.codes import language_names
from csms.web.pages.framework.request import Audience, PageRequest, PageRoute
from csms.web.pages.framework.security import local_path


async def _choose(ctx: PageRequest) -> web.Response:
    """Store the choice of somebody who is signed in. It also holds for their emails."""
    assert ctx.principal
    code = ctx.text("language") if ctx.text("language") in language_names() else None
    await choose_language(ctx.services.pool, ctx.person_kind, ctx.principal.id, code)
    ctx.cookies.remove("language")
    return ctx.redirect(local_path(ctx.text("back"), "/me/" if ctx.audience is Audience.DRIVER else "/"))


async def _choose_for_browser(ctx: PageRequest) -> web.Response:
    """Keep a visitor's choice in a cookie, where it counts as the browser's language."""
    if (code := ctx.request.match_info["code"]) not in language_names():
        raise NotFound("no-such-page")
    ctx.cookies.set("language", code, timedelta(days=365))
    return ctx.redirect(local_path(ctx.request.query.get("back"), "/"))


ROUTES = [
    PageRoute("POST", "/language", _choose),
    PageRoute("POST", "/me/language", _choose, Audience.DRIVER),
    PageRoute("GET", "/language/{code}", _choose_for_browser, Audience.ANYBODY),
]
