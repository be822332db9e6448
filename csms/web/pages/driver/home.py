"""The driver's first page: their cars, and what they need."""

import functools
from zoneinfo import ZoneInfo

from aiohttp import web

from csms.driver_portal import account, cars, qr_start
from csms.languages.language import translatable
from csms.operations.declare import Operation
from csms.web.pages.framework import forms
from csms.web.pages.framework.request import Audience, PageRequest, PageRoute

_SAVED, _STOPPING = translatable("Saved"), translatable("The charger is stopping")
# What each button of the first page runs, and the confirmation that the next page shows.
_BUTTONS: dict[str, tuple[Operation, str]] = {
    "need": (cars.my_need, _SAVED),
    "notices": (account.my_notices, _SAVED),
    "priority": (cars.buy_priority, _SAVED),
    "stop": (cars.stop, _STOPPING),
    "stop-away": (qr_start.stop_away, _STOPPING),
}


async def _home(ctx: PageRequest) -> web.Response:
    charging = [(car, ZoneInfo(car.timezone)) for car in await ctx.run(cars.my_cars)]
    away, own = await ctx.run(qr_start.list_away), await ctx.run(account.my_account)
    return ctx.page("driver/home", cars=charging, away=away, account=own)


async def _run_button(operation: Operation, done: str, ctx: PageRequest) -> web.Response:
    await ctx.run(operation, **forms.read_form(operation, ctx.form, ctx.zone))
    return ctx.redirect("/me/", ctx.language.gettext(done))


async def _add_slash(ctx: PageRequest) -> web.Response:
    return ctx.redirect("/me/")


ROUTES = [
    PageRoute("GET", "/me", _add_slash, Audience.ANYBODY),
    PageRoute("GET", "/me/", _home, Audience.DRIVER),
    *(
        PageRoute("POST", f"/me/{path}", functools.partial(_run_button, *button), Audience.DRIVER)
        for path, button in _BUTTONS.items()
    ),
]
