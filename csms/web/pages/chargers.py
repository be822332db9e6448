"""One charger: its state, its faults, its frames, and the everyday commands."""

from aiohttp import web

from csms.web.pages.framework.catalog import RECORDS
from csms.web.pages.framework.cells import as_data
from csms.web.pages.framework.request import PageRequest, PageRoute
from csms.web.pages.records import heading, panel

_FRAMES, _ATTEMPTS = 30, 10


async def _charger(visit: PageRequest) -> web.Response:
    charger = await visit.run("charger show", id=visit.request.match_info["key"])
    shown = as_data(charger)
    attempts = await visit.run_if_allowed("charger attempts", search=charger.id, limit=_ATTEMPTS) or []
    frames = await visit.run_if_allowed("charger log", id=charger.id, limit=_FRAMES)
    return visit.page(
        "charger",
        charger=charger,
        shown=shown,
        attempts=[as_data(each) for each in attempts if (each.id or "").lower() == charger.id.lower()],
        frames=frames and frames[::-1],
        sessions=await panel(visit, "Charging sessions", "session list", charger=charger.id),
        events=await panel(visit, "Faults and events", "charger events", id=charger.id),
        **heading(visit, RECORDS["charger"], shown, ["log", "events"]),
    )


ROUTES = [PageRoute("GET", "/chargers/{key}", _charger)]
