"""The page of any list, which its operation searches, filters, pages and exports."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from aiohttp import web
from pydantic import BaseModel

from csms.common.errors import Invalid, NotFound
from csms.operations.declare import Operation
from csms.tabular.export import as_csv
from csms.web.pages.framework import addresses, forms, wording
from csms.web.pages.framework.cells import as_data
from csms.web.pages.framework.navigation import RECORDS, SECTIONS, Tab
from csms.web.pages.framework.request import PageRequest, PageRoute
from csms.web.pages.framework.security import HEADERS
from csms.web.streams import abort

_ROWS_SHOWN, _ROWS_FETCHED = 50, 1000
_NOT_FILTERS = ("search", "limit", "cursor", "first", "flagged")
_ALL_IS_A_FILTER = ("alert list", "reservation list")  # for any other, `all` only lifts the limit
_MAIN_VERBS = ("add", "grant", "invite", "link", "assign", "pay", "approve")
_UNKNOWN_CHARGER = ("handshake-unknown-id", "handshake-wrong-path")
# An action is left out where a row shows that it has no use.
_NOT_APPLICABLE: dict[str, Callable[[dict[str, Any]], object]] = {
    "alert acknowledge": lambda row: row["acknowledged_at"] or row["cleared_at"],
    "charger adopt": lambda row: not (row["id"] and row["reason"].code in _UNKNOWN_CHARGER),
    "job cancel": lambda row: row["state"] not in ("scheduled", "running"),
    "month close": lambda row: row["state"] == "closed",
    "reservation cancel": lambda row: row["state"] != "active",
}


class PageLink(NamedTuple):
    """A link or a button. A main one stands out."""

    text: str
    url: str
    is_main: bool = False


def link_to(ctx: PageRequest, command: str, /, **fields: object) -> PageLink:
    """Return a link to an operation's page, from which the way back leads here."""
    url = addresses.of_operation(command, **fields, back=ctx.request.rel_url)
    return PageLink(wording.action(ctx.language, command), url, command.rpartition(" ")[2] in _MAIN_VERBS)


async def _show(section: str, tab: Tab, ctx: PageRequest) -> web.StreamResponse:
    operation, query = ctx.operations[tab.command], ctx.request.query
    filters = [replace(field, value=query.get(field.name, "")) for field in _filters(operation, tab)]
    asked = {name: query[name] for name in ("search", *(field.name for field in filters)) if query.get(name)}
    if "export" in query:
        return await _export(ctx, tab, {**asked, **tab.fixed})
    found, problem = [], None
    try:
        found = await ctx.run(operation, **asked, **tab.fixed, limit=_ROWS_SHOWN, cursor=query.get("cursor") or None)
    except (Invalid, NotFound) as failure:  # a filter is at fault, and stays on the page to be corrected
        problem = failure
    return ctx.page(
        "operations/list",
        status=problem.http_status if problem else 200,
        problem=problem,
        section=section,
        tab=tab,
        rows=as_data(found),
        columns=tab.columns or operation.columns,
        record=RECORDS.get(tab.of or ""),
        filters=filters,
        asked=asked,
        next=getattr(found, "next", None),
        actions=[link_to(ctx, each, **_prefilled(ctx, each, asked)) for each in tab.actions if ctx.may(each)],
        row_links=functools.partial(_row_links, ctx, tab) if any(map(ctx.may, tab.row_actions)) else None,
    )


def _filters(operation: Operation, tab: Tab) -> list[forms.FormField]:
    omitted = {*_NOT_FILTERS, *tab.fixed, *([] if operation.command in _ALL_IS_A_FILTER else ["all"])}
    return [field for field in forms.fields_of(operation) if field.name not in omitted]


def _prefilled(ctx: PageRequest, command: str, asked: dict[str, str]) -> dict[str, str]:
    """Return those of the list's filters that an action's form starts with."""
    return {f.name: asked[f.name] for f in forms.fields_of(ctx.operations[command]) if f.name in asked}


def _row_links(ctx: PageRequest, tab: Tab, row: dict[str, Any]) -> list[PageLink]:
    links = []
    for command in filter(ctx.may, tab.row_actions):
        if command not in _NOT_APPLICABLE or not _NOT_APPLICABLE[command](row):
            operation = ctx.operations[command]
            place = {"site", "circuit", "connector", "id"} & {*operation.input.model_fields}
            links.append(link_to(ctx, command, **{n: row.get(n) for n in (*forms.key_fields(operation), *place)}))
    return links


async def _export(ctx: PageRequest, tab: Tab, asked: dict[str, object]) -> web.StreamResponse:
    """Send the whole list as CSV, a page at a time, so that a million rows need no more memory than a thousand."""
    found = await ctx.run(tab.command, **asked, limit=_ROWS_FETCHED)
    response = web.StreamResponse(headers=HEADERS | {"Content-Disposition": f'attachment; filename="{tab.path}.csv"'})
    response.content_type, response.charset = "text/csv", "utf-8"
    await response.prepare(ctx.request)
    try:
        await response.write(("\ufeff" + _csv_rows(found, header=True)).encode())  # the mark is for Excel
        while found.next:
            found = await ctx.run(tab.command, **asked, limit=_ROWS_FETCHED, cursor=found.next)
            await response.write(_csv_rows(found, header=False).encode())
    except Exception as fault:
        abort(ctx.request)
        if not isinstance(fault, ConnectionError):
            raise
    return response


def _csv_rows(found: Iterable[BaseModel], *, header: bool) -> str:
    return as_csv([each.model_dump(mode="json") for each in found], header=header).removeprefix("\ufeff")


ROUTES = [
    PageRoute("GET", f"/{tab.path}", functools.partial(_show, section, tab))
    for section, tabs in SECTIONS.items()
    for tab in tabs
]
