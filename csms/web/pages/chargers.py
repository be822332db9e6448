"""The page of one charger: its state, its faults, its OCPP messages, and the everyday commands."""

from aiohttp import web

from csms.web.pages.framework.cells import as_data
from csms.web.pages.framework.navigation import RECORDS
from csms.web.pages.framework.request import PageRequest, PageRoute
from csms.web.pages.generic.records import heading, panel

_FRAMES, _ATTEMPTS = 30, 10


async def _charger(ctx: PageRequest) -> web.Response:
    charger = await ctx.run("charger show", id=ctx.request.match_info["key"])
    shown = as_data(charger)
    attempts = await ctx.run_if_allowed("charger attempts", search=charger.id, limit=_ATTEMPTS) or []
    frames = await ctx.run_if_allowed("charger log", id=charger.id, limit=_FRAMES)
    return ctx.page(
        "charger",
        charger=charger,
        shown=shown,
        attempts=[as_data(each) for each in attempts if (each.id or "").lower() == charger.id.lower()],
        frames=frames and frames[::-1],
        sessions=await panel(ctx, "Charging sessions", "session list", charger=charger.id),
        events=await panel(ctx, "Faults and events", "charger events", id=charger.id),
        **heading(ctx, RECORDS["charger"], shown, ["log", "events"]),
    )


ROUTES = [PageRoute("GET", "/chargers/{key}", _charger)]
