"""The driver's pages, for a phone."""

import functools
from datetime import timedelta
from zoneinfo import ZoneInfo

from aiohttp import web

from csms.authorization.driver_links import driver_by_link
from csms.common.errors import Failure, NotFound
from csms.common.messages import Message
from csms.driver_portal import account, cars, qr_start
from csms.operations.declare import Operation
from csms.roaming.ispcp.public_charger_info import public_charger_info
from csms.web.pages.actions import send_printable
from csms.web.pages.framework import forms
from csms.web.pages.framework.request import Audience, PageRequest, PageRoute

_COOKIE_LIFETIME = timedelta(days=400)  # the most that browsers allow

# What each button of the first page runs, and the confirmation that the next page shows.
_BUTTONS: dict[str, tuple[Operation, str]] = {
    "need": (cars.my_need, "saved"),
    "notices": (account.my_notices, "saved"),
    "priority": (cars.buy_priority, "saved"),
    "stop": (cars.stop, "stopping"),
    "stop-away": (qr_start.stop_away, "stopping"),
}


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


async def _home(ctx: PageRequest) -> web.Response:
    charging = [(car, ZoneInfo(car.timezone)) for car in await ctx.run(cars.my_cars)]
    away, own = await ctx.run(qr_start.list_away), await ctx.run(account.my_account)
    return ctx.page("driver/home", cars=charging, away=away, account=own)


async def _run_button(operation: Operation, done: str, ctx: PageRequest) -> web.Response:
    await ctx.run(operation, **forms.read_form(operation, ctx.form, ctx.zone))
    return ctx.redirect("/me/", done)


async def _scanned(ctx: PageRequest) -> web.Response:
    """Answer a charger's QR code. Our own driver goes straight on, and a guest chooses their home provider."""
    info = await public_charger_info(ctx.services, ctx.request.raw_path)
    if await driver_by_link(ctx.services, ctx.cookies.get(Audience.DRIVER)):
        return ctx.redirect(f"/me/charge?{info.code.query()}")
    return ctx.page("driver/scanned", info=info)


async def _charge(ctx: PageRequest) -> web.Response:
    """Show the price of a scanned charger, and start it once the driver has pressed the button."""
    query, quote, problem, status = ctx.request.query, None, None, 200
    scan = {"code": query.get("code") or query.get("token"), "connector": query.get("connector")}
    try:
        quote = await ctx.run(qr_start.quote, **scan)
        if ctx.form:
            await ctx.run(qr_start.start, **scan, card=ctx.text("card") or None)
            return ctx.redirect("/me/", "starting")
    except Failure as failure:
        problem = Message("scanned-code-problem", problem=failure) if failure.field == "code" else failure.message
        status = failure.http_status
    cards = (await ctx.run(account.my_account)).cards
    return ctx.page("driver/charge", status=status, quote=quote, problem=problem, cards=cards)


async def _history(ctx: PageRequest) -> web.Response:
    own, charges = await ctx.run(account.my_account), await ctx.run(account.my_history)
    return ctx.page("driver/history", account=own, charges=charges, statements=await ctx.run(account.my_statements))


async def _statement(ctx: PageRequest) -> web.Response:
    return await send_printable(await ctx.run(account.print_mine, month=ctx.request.match_info["month"]))


async def _cards(ctx: PageRequest) -> web.Response:
    return ctx.page("driver/cards", cards=await ctx.run(account.my_cards))


async def _add_slash(ctx: PageRequest) -> web.Response:
    return ctx.redirect("/me/")


ROUTES = [
    PageRoute("GET", "/ispcp/charger", _scanned, Audience.ANYBODY),
    PageRoute("GET", "/me", _add_slash, Audience.ANYBODY),
    PageRoute("GET", "/me/link/{secret}", _follow_link, Audience.ANYBODY),
    PageRoute("GET", "/me/", _home, Audience.DRIVER),
    PageRoute("GET", "/me/charge", _charge, Audience.DRIVER),
    PageRoute("POST", "/me/charge", _charge, Audience.DRIVER),
    PageRoute("GET", "/me/history", _history, Audience.DRIVER),
    PageRoute("GET", "/me/statements/{month}", _statement, Audience.DRIVER),
    PageRoute("GET", "/me/cards", _cards, Audience.DRIVER),
    PageRoute("POST", "/me/sign-out", _sign_out, Audience.DRIVER),
    *(
        PageRoute("POST", f"/me/{path}", functools.partial(_run_button, *button), Audience.DRIVER)
        for path, button in _BUTTONS.items()
    ),
]
