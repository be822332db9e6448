"""Testing a charger with a car: starting the test, following it, and its result."""

import contextlib

from aiohttp import web

from csms.common.errors import NotFound
from csms.power.admin.charger_test import ChargerTest
from csms.web.pages.framework import addresses
from csms.web.pages.framework.cells import as_data
from csms.web.pages.framework.request import PageRequest, PageRoute
from csms.web.pages.generic.answers import answer_routes
from csms.web.pages.generic.operation_form import FormDesign


async def _test(ctx: PageRequest) -> web.Response:
    charger, test = await ctx.run("charger show", id=ctx.request.match_info["key"]), None
    with contextlib.suppress(NotFound):  # it has never been tested
        test = as_data(await ctx.run("charger test-result", id=charger.id))
    return ctx.page("chargers/test", charger=charger, test=test)


async def _design(_: PageRequest) -> FormDesign:
    return FormDesign(values={"section": "chargers"})


async def _follow(ctx: PageRequest, test: ChargerTest) -> web.Response:
    return ctx.redirect(addresses.of_record("chargers", test.charger) + "/test")


ROUTES = [PageRoute("GET", "/chargers/{key}/test", _test), *answer_routes("charger test", _design, _follow)]
