"""A driver's history, statements and cards."""

from aiohttp import web

from csms.driver_portal import account
from csms.web.pages.framework.request import Audience, PageRequest, PageRoute
from csms.web.pages.generic.actions import send_printable


async def _history(ctx: PageRequest) -> web.Response:
    own, charges = await ctx.run(account.my_account), await ctx.run(account.my_history)
    return ctx.page("driver/history", account=own, charges=charges, statements=await ctx.run(account.my_statements))


async def _statement(ctx: PageRequest) -> web.Response:
    month = ctx.request.match_info["month"]
    return await send_printable(await ctx.run(account.print_mine, month=month, language=ctx.language.code))


async def _cards(ctx: PageRequest) -> web.Response:
    return ctx.page("driver/cards", cards=await ctx.run(account.my_cards))


ROUTES = [
    PageRoute("GET", "/me/history", _history, Audience.DRIVER),
    PageRoute("GET", "/me/statements/{month}", _statement, Audience.DRIVER),
    PageRoute("GET", "/me/cards", _cards, Audience.DRIVER),
]
