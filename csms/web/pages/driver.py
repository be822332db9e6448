"""The driver's pages, for a phone."""

import functools
from datetime import timedelta
from zoneinfo import ZoneInfo

from aiohttp import web

from csms.authorization.driver_links import driver_by_link
from csms.authorization.levels import is_emergency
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


def ask_for_link(visit: PageRequest) -> web.Response:
    """Return the page that asks a driver who is not signed in to open their personal link."""
    return visit.page("driver/stranger", status=403)


async def _follow_link(visit: PageRequest) -> web.Response:
    secret = visit.request.match_info["secret"]
    if await driver_by_link(visit.services, secret) is None:
        raise NotFound("driver-link-invalid")
    visit.cookies.set(Audience.DRIVER, secret, _COOKIE_LIFETIME)
    return visit.redirect("/me/")


async def _sign_out(visit: PageRequest) -> web.Response:
    visit.cookies.remove(Audience.DRIVER)
    return visit.page("driver/stranger")


async def _home(visit: PageRequest) -> web.Response:
    charging = await visit.run(cars.my_cars)
    return visit.page(
        "driver/home",
        cars=[(car, ZoneInfo(car.timezone)) for car in charging],
        away=await visit.run(qr_start.list_away),
        account=await visit.run(account.my_account),
        is_emergency=is_emergency,
    )


async def _run_button(operation: Operation, done: str, visit: PageRequest) -> web.Response:
    await visit.run(operation, **forms.read_form(operation, visit.form, visit.zone))
    return visit.redirect("/me/", done)


async def _scanned(visit: PageRequest) -> web.Response:
    """Answer a charger's QR code. Our own driver goes straight on, and a guest chooses their home provider."""
    info = await public_charger_info(visit.services, visit.request.raw_path)
    if await driver_by_link(visit.services, visit.cookies.get(Audience.DRIVER)):
        return visit.redirect(f"/me/charge?{info.code.query()}")
    return visit.page("driver/scanned", info=info)


async def _charge(visit: PageRequest) -> web.Response:
    """Show the price of a scanned charger, and start it once the driver has pressed the button."""
    query, quote, problem, status = visit.request.query, None, None, 200
    scan = {"code": query.get("code") or query.get("token"), "connector": query.get("connector")}
    try:
        quote = await visit.run(qr_start.quote, **scan)
        if visit.form:
            await visit.run(qr_start.start, **scan, card=visit.text("card") or None)
            return visit.redirect("/me/", "starting")
    except Failure as failure:
        problem = Message("scanned-code-problem", problem=failure) if failure.field == "code" else failure.message
        status = failure.http_status
    cards = (await visit.run(account.my_account)).cards
    return visit.page("driver/charge", status=status, quote=quote, problem=problem, cards=cards)


async def _history(visit: PageRequest) -> web.Response:
    return visit.page(
        "driver/history",
        account=await visit.run(account.my_account),
        charges=await visit.run(account.my_history),
        statements=await visit.run(account.my_statements),
    )


async def _statement(visit: PageRequest) -> web.Response:
    return await send_printable(await visit.run(account.print_mine, month=visit.request.match_info["month"]))


async def _cards(visit: PageRequest) -> web.Response:
    return visit.page("driver/cards", cards=await visit.run(account.my_cards))


async def _add_slash(visit: PageRequest) -> web.Response:
    return visit.redirect("/me/")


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
