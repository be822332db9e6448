"""Saving a month's journal and its rent list."""

import functools

from aiohttp import web

from csms.web.pages.framework.request import PageRequest, PageRoute
from csms.web.pages.generic.actions import send_attachment

_DATEV = {"format": "datev", "currency": "EUR"}  # its button says so


async def _save(command: str, fields: dict[str, str], ctx: PageRequest) -> web.Response:
    """Send the file, with its numbers spelled as in the user's language."""
    decimal_comma = "," in ctx.language.number(0.5)
    month = ctx.request.match_info["month"]
    return await send_attachment(await ctx.run(command, month=month, decimal_comma=decimal_comma, **fields))


ROUTES = [
    PageRoute("GET", "/months/{month}/journal", functools.partial(_save, "journal export", {})),
    PageRoute("GET", "/months/{month}/datev", functools.partial(_save, "journal export", _DATEV)),
    PageRoute("GET", "/months/{month}/rent", functools.partial(_save, "rent export", {})),
]
