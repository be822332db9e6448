"""Switching the dashboard to one owner, for the staff."""

from datetime import timedelta

from aiohttp import web

from csms.web.pages.framework.navigation import TABS
from csms.web.pages.framework.request import PageRequest, PageRoute


async def _switch(ctx: PageRequest) -> web.Response:
    """Keep the choice in this browser. It only narrows what the user may see anyway."""
    if (chosen := ctx.text("owner")) in map(str, ctx.owners):
        ctx.cookies.set("owner", chosen, timedelta(days=30))
    else:
        ctx.cookies.remove("owner")
    # A list is there for every owner, and one record is not.
    return ctx.redirect(next((f"/{tab.path}" for tab in TABS if f"/{tab.path}" == ctx.text("back")), "/"))


ROUTES = [PageRoute("POST", "/switch", _switch)]
