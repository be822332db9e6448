"""The page of all sites, and the live page of one site."""

import itertools
from collections import Counter
from zoneinfo import ZoneInfo

from aiohttp import web

from csms.authorization.levels import rank
from csms.common.messages import Message
from csms.fleet.fields.availability import ConnectorAvailability
from csms.fleet.public.sites import SiteLocation
from csms.power.admin.status import PhaseStatus, SiteStatus
from csms.power.status.alerts import circuit_subject
from csms.web.pages.framework import addresses
from csms.web.pages.framework.cells import as_data
from csms.web.pages.framework.navigation import RECORDS
from csms.web.pages.framework.request import PageRequest, PageRoute
from csms.web.pages.generic.actions import form_routes
from csms.web.pages.generic.operation_form import FormDesign
from csms.web.pages.generic.records import heading
from csms.web.pages.site_energy import history_charts

_MAX_SITES, _MAX_CARS, _MAX_CHARGERS, _MAX_ALERTS = 24, 100, 60, 5
_IN_ORDER = "free", "in-use"


async def _home(ctx: PageRequest) -> web.Response:
    """Show all sites. A new installation goes to the first-run page instead, and a single site to its own page."""
    sites = await ctx.run("site list", limit=_MAX_SITES)
    if ctx.may("site add") and len(sites) <= 1 and not await ctx.run("charger list", limit=1):
        return ctx.redirect("/start")
    if len(sites) == 1 and not ctx.is_refresh:
        return ctx.redirect(addresses.of_record("sites", sites[0].name))
    statuses = [await ctx.run("site watch", name=site.name, no_forecast=True) for site in sites]
    return ctx.page("sites/home", statuses=[(live, _fullest_phase(live)) for live in statuses], more=sites.next)


async def _site(ctx: PageRequest) -> web.Response:
    site = await ctx.run("site show", name=ctx.request.match_info["key"])
    zone, shown = ZoneInfo(site.timezone), as_data(site)
    running = await ctx.run_if_allowed("session list", site=site.name, active=True, limit=_MAX_CARS) or []
    live = await ctx.run("site watch", name=site.name)
    values = {
        "site": site,
        "zone": zone,
        "live": live,
        "caps": await ctx.run("cap list", site=site.name),
        "cars": sorted(live.cars, key=lambda car: rank(car.priority))[:_MAX_CARS],
        "sessions": {session.id: session for session in running},
        "alerts": await ctx.run("alert list", site=site.name, limit=_MAX_ALERTS) if live.alerts else [],
        "places": _places(live) if live.alerts else {},
        "circuits": [live.circuits[n : n + site.phases] for n in range(0, len(live.circuits), site.phases)],
        "chargers": _chargers_shown(live),
        "connector_counts": Counter(each.charger for each in live.connectors),
        "history": None,
    }
    if ctx.request.headers.get("X-Refresh") != "now":  # the day's chart costs more, and is asked for less often
        values |= await history_charts(ctx, site.name, zone)
    return ctx.page("sites/site", **values, shown=shown, **heading(ctx, RECORDS["site"], shown, ["history", "savings"]))


def _fullest_phase(live: SiteStatus) -> PhaseStatus | None:
    """Return the phase of the supply with the least room, if the site has a limit."""
    supply = [line for line in live.circuits if line.is_supply]
    return max(supply, key=lambda line: line.load_max_amps - line.limit_amps, default=None)


def _places(live: SiteStatus) -> dict[str, Message]:
    """Return the site's circuits and connectors as messages, by the English under which an alert is stored."""
    connectors = [Message("evse-name", charger=each.charger, number=each.connector) for each in live.connectors]
    circuits = {circuit_subject(live.site, line.circuit): line.circuit for line in live.circuits}
    return circuits | {str(name): name for name in connectors}


def _chargers_shown(live: SiteStatus) -> list[list[ConnectorAvailability]]:
    """Return each charger's connectors. If there are too many chargers, those with a problem come first."""
    chargers = [[*some] for _, some in itertools.groupby(live.connectors, lambda each: each.charger)]
    if len(chargers) > _MAX_CHARGERS:
        chargers.sort(key=lambda connectors: all(each.availability in _IN_ORDER for each in connectors))
    return chargers[:_MAX_CHARGERS]


async def _edit_form(ctx: PageRequest) -> FormDesign:
    if ctx.request.query.get("only") != "location":
        return FormDesign()
    return FormDesign(values={"help": ""}, fields=["name", *SiteLocation.model_fields])


ROUTES = [PageRoute("GET", "/", _home), PageRoute("GET", "/sites/{key}", _site), *form_routes("site set", _edit_form)]
