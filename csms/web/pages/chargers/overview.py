"""The page of one charger: whether it works, what happens on each connector, its settings and its history."""

from typing import Any
from zoneinfo import ZoneInfo

from aiohttp import web

from csms.common.errors import NotFound
from csms.common.messages import Message
from csms.events.alert_types import AlertType
from csms.fleet.fields.chargers import ChargerView
from csms.web.files import send_file
from csms.web.pages.chargers.words import ChargerWords
from csms.web.pages.framework import addresses, wording
from csms.web.pages.framework.request import PageRequest, PageRoute
from csms.web.pages.generic.lists import PageLink, link_to
from csms.web.pages.generic.records import panel

_ROWS, _SEARCHED = 5, 100
_SAID_HERE = (AlertType.OFFLINE, AlertType.FAULTED)


async def _charger(ctx: PageRequest) -> web.Response:
    charger = await ctx.run("charger show", id=ctx.request.match_info["key"])
    site = await ctx.run("site show", name=charger.site) if charger.site else None
    values = await _present(ctx, charger) | {"site": site, "zone": ZoneInfo(site.timezone) if site else ctx.zone}
    if ctx.request.headers.get("X-Refresh") != "now":  # the rest is asked for less often
        values |= await _history(ctx, charger)
    actions = [link_to(ctx, "charger set", id=charger.id)] if ctx.may("charger set") else []
    values |= {"actions": actions, "more": _everyday(ctx, charger)}
    return ctx.page("chargers/overview", 200, charger=charger, say=ChargerWords(ctx), **values)


def _everyday(ctx: PageRequest, charger: ChargerView) -> list[PageLink]:
    """Return the items of the More menu. Everything else is on the service page."""
    gettext, links = ctx.language.gettext, []
    if charger.online and ctx.may("charger update-firmware"):
        install = addresses.with_query("/firmware/install", to=f"charger:{charger.id}")
        links.append(PageLink(gettext("Update firmware"), install))
    commands = ["charger get-log", "charger get-config"] if charger.online else []
    commands += [] if charger.state == "retired" else ["charger print"]
    links += [link_to(ctx, command, id=charger.id) for command in commands if ctx.may(command)]
    here = addresses.of_record("chargers", charger.id)
    links.append(PageLink(wording.action(ctx.language, "charger test"), f"{here}/test"))
    return [*links, PageLink(gettext("Service and repair"), f"{here}/service")]


async def _present(ctx: PageRequest, charger: ChargerView) -> dict[str, Any]:
    running = await ctx.run("session list", charger=charger.id, active=True)
    reservations = await ctx.run_if_allowed("reservation list", search=charger.id) or []
    alerts = await ctx.run("alert list", search=charger.id, limit=_SEARCHED)
    attempts = [] if charger.online else await ctx.run_if_allowed("charger attempts", search=charger.id) or []
    return {
        "connectors": await ctx.run("charger connectors", id=charger.id),
        "running": {session.id: session for session in running},
        "reservations": {each.connector: each for each in reservations if each.charger == charger.id},
        "alerts": [each for each in alerts if _is_about(each.subject, charger) and each.condition not in _SAID_HERE],
        "attempts": [each for each in attempts if (each.id or "").lower() == charger.id.lower()][:_ROWS],
    }


def _is_about(subject: str, charger: ChargerView) -> bool:
    names = [str(Message("evse-name", charger=charger.id, number=each.number)) for each in charger.connectors]
    return subject in (charger.id, *names)


async def _history(ctx: PageRequest, charger: ChargerView) -> dict[str, Any]:
    gettext = ctx.language.gettext
    events = await ctx.run_if_allowed("charger events", id=charger.id, search="fault", limit=_SEARCHED)
    files = await ctx.run_if_allowed("file list", search=charger.id) or []
    return {
        "sessions": await panel(ctx, gettext("Charging sessions"), "session list", charger=charger.id),
        "faults": None if events is None else [each for each in events if each.what == "fault"][:_ROWS],
        "jobs": await ctx.run("job list", charger=charger.id, limit=_ROWS),
        "logs": [file for file in files if file.charger == charger.id],
    }


async def _download_log(ctx: PageRequest) -> web.StreamResponse:
    """Send a log as an attachment. A charger wrote it, so a browser must never show it as a page of ours."""
    charger, wanted = await ctx.run("charger show", id=ctx.request.match_info["key"]), ctx.request.query.get("file")
    if not any(str(file.id) == wanted and file.charger == charger.id for file in await ctx.run("file list")):
        raise NotFound("no-such-page")
    return await send_file(ctx.request, await ctx.run("file get", name=wanted))


ROUTES = [PageRoute("GET", "/chargers/{key}", _charger), PageRoute("GET", "/chargers/{key}/log", _download_log)]
