"""The bank's page: importing a statement, and matching what is left."""

import functools

from aiohttp import web

from csms.billing.bank.admin.entries import IgnoredBankEntries
from csms.billing.bank.admin.statement_files import ImportedStatement
from csms.web.pages.framework.request import PageRequest
from csms.web.pages.framework.security import local_path
from csms.web.pages.generic import outcomes
from csms.web.pages.generic.actions import form_routes
from csms.web.pages.generic.answers import answer_routes
from csms.web.pages.generic.lists import designed_list
from csms.web.pages.generic.operation_form import FormDesign

_SHOWN = 50


async def _entries(ctx: PageRequest, imported: ImportedStatement | None = None) -> web.Response:
    query = ctx.request.query
    asked = {name: query[name] for name in ("search", "state") if query.get(name)}
    entries = await ctx.run("bank list", **asked, limit=_SHOWN, cursor=query.get("cursor") or None)
    return ctx.page("bank/entries", entries=entries, next=entries.next, asked=asked, imported=imported)


async def _plain_form(_: PageRequest) -> FormDesign:
    return FormDesign()


async def _entry_form(first: tuple[str, ...], ctx: PageRequest) -> FormDesign:
    if "id" not in ctx.request.query:
        return FormDesign()
    entry = await ctx.run("bank show", id=ctx.request.query["id"])
    return FormDesign("bank/entry_form", {"entry": entry}, first=first)


async def _ignored(ctx: PageRequest, _: IgnoredBankEntries) -> web.Response:
    back = local_path(ctx.request.query.get("back"), "/bank")
    return ctx.redirect(back, outcomes.toast(ctx.language, "bank ignore", ""))


ROUTES = [
    designed_list("/bank", _entries),
    *answer_routes("bank import", _plain_form, _entries),
    *answer_routes("bank ignore", _plain_form, _ignored),
    *form_routes("bank match", functools.partial(_entry_form, ("invoice", "driver", "ignore_rest"))),
    *form_routes("bank undo", functools.partial(_entry_form, ())),
]
