"""The driver's first page: their cars, and what they need."""

import functools
from datetime import time
from http import HTTPStatus
from zoneinfo import ZoneInfo

from aiohttp import web

from csms.card_payments import top_ups
from csms.common.errors import Failure
from csms.driver_portal import account, away, cars, nearby, pending_starts
from csms.driver_portal.refusals import stop_advice
from csms.languages.language import translatable
from csms.operations.declare import Operation
from csms.power.charging_needs import MAX_NEEDED_WH
from csms.web.pages.framework import forms
from csms.web.pages.framework.request import Audience, PageRequest, PageRoute

_SAVED = translatable("Saved")
# What each button of the first page runs, and the confirmation that the next page shows.
_BUTTONS: dict[str, tuple[Operation, str]] = {
    "need": (cars.my_need, _SAVED),
    "notices": (account.my_notices, _SAVED),
    "priority": (cars.buy_priority, _SAVED),
    "charge-now": (cars.charge_now, _SAVED),
    "stop": (cars.stop, translatable("The charger is stopping")),
    "stop-away": (away.stop_away, translatable("The charge is stopped")),
    "stop-reported": (away.stop_away, ""),  # its card shows how far the stop has come
    "hide-away": (away.hide_away, translatable("Removed from this page")),
    "cancel-start": (pending_starts.cancel_start, translatable("The start is cancelled")),
}
_NEED_FIELDS = "kwh", "by"
_USUAL_TIMES = time(6), time(7), time(8), time(17)


async def _home(ctx: PageRequest, failure: Failure | None = None) -> web.Response:
    """Show the first page. A wrong need is explained by its field, and any other failure at the top."""
    wrong_field = failure.field if failure and failure.field in _NEED_FIELDS else None
    return ctx.page(
        "driver/home",
        status=min(failure.http_status, HTTPStatus.CONFLICT) if failure else HTTPStatus.OK,
        cars=[(car, ZoneInfo(car.timezone)) for car in await ctx.run(cars.my_cars)],
        starts=await ctx.run(pending_starts.list_pending),
        away=await ctx.run(away.list_away),
        can_search=not ctx.is_refresh and (await ctx.run(nearby.search_offer)).offered,
        account=await ctx.run(account.my_account),
        top_up=await ctx.run(top_ups.top_up_choices),
        problem=stop_advice(failure, ctx.provider_name) if failure and not wrong_field else None,
        wrong_field=wrong_field,
        usual_times=_USUAL_TIMES,
        max_kwh=MAX_NEEDED_WH / 1000,
    )


async def _run_button(operation: Operation, done: str, ctx: PageRequest) -> web.Response:
    try:
        await ctx.run(operation, **forms.read_form(operation, ctx.form, ctx.zone))
    except Failure as failure:
        return await _home(ctx, failure)
    return ctx.redirect("/me/", done and ctx.language.gettext(done))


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
