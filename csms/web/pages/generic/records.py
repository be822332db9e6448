"""The page of any one thing: its fields, its lists, and what can be done to it."""

import functools
from collections.abc import Collection
from typing import Any, NamedTuple

from aiohttp import web

from csms.web.pages.framework import addresses, forms
from csms.web.pages.framework.cells import as_data
from csms.web.pages.framework.navigation import RECORDS, SECTIONS, RecordPage
from csms.web.pages.framework.request import PageRequest, PageRoute
from csms.web.pages.generic.lists import PageLink, link_to

_PANEL_ROWS = 10
_NEVER_OFFERED = ("add", "adopt", "join", "invite", "show", "show-need", "show-notices", "watch", "explain")


class Panel(NamedTuple):
    """The first rows of a list, on a record's page. `more` leads to the rest."""

    title: str
    rows: list[dict[str, Any]]
    columns: tuple[str, ...]
    record: RecordPage | None
    more: str | None
    empty: str  # what is said in place of no rows


def heading(
    ctx: PageRequest, record: RecordPage, shown: dict[str, Any], without: Collection[str] = ()
) -> dict[str, Any]:
    """Return the title, the way up and the buttons of a record's page.

    `without` names the verbs that have no use now, or whose result the page shows itself.
    """
    key, shown_here = shown[record.key], [command for command, _ in record.panels.values()]
    links: dict[str, PageLink] = {}
    for command, operation in sorted(ctx.operations.items()):
        noun, _, verb = command.partition(" ")
        acts_on_it = noun == record.noun and record.key in forms.key_fields(operation)
        if acts_on_it and verb not in (*_NEVER_OFFERED, *without) and command not in shown_here and ctx.may(command):
            links[verb] = link_to(ctx, command, **{record.key: key})
    others = [link_to(ctx, command, **{name: key}) for command, name in record.others.items() if ctx.may(command)]
    section, tab = next((name, tab) for name, tabs in SECTIONS.items() for tab in tabs if tab.of == record.noun)
    return {
        "section": section,
        "up": PageLink(ctx.language.gettext(tab.title), f"/{tab.path}"),
        "title": record.title.format_map(shown | {"key": key}),
        "actions": [links.pop(verb) for verb in record.first if verb in links],
        "more_actions": [*others, *sorted(links.values())],
    }


async def panel(ctx: PageRequest, title: str, command: str, empty: str = "", /, **fields: object) -> Panel | None:
    """Return the first rows of a list, or None if the user may not see it.

    `title` and `empty` are already translated. Without `empty`, the list's own page gives that text.
    """
    found = await ctx.run_if_allowed(command, **fields, limit=_PANEL_ROWS)
    if found is None:
        return None
    tab = next((tab for tabs in SECTIONS.values() for tab in tabs if tab.command == command), None)
    columns = tuple(c for c in (tab and tab.columns) or ctx.operations[command].columns if c not in fields)
    show_all = addresses.with_query(f"/{tab.path}", **fields) if tab else link_to(ctx, command, **fields).url
    noun = "token" if command == "driver tokens" else tab and tab.of
    empty = empty or (ctx.language.gettext(tab.empty) if tab else ctx.language.gettext("There is nothing here yet."))
    return Panel(title, as_data(found), columns, RECORDS.get(noun or ""), show_all if found.next else None, empty)


async def _show(record: RecordPage, ctx: PageRequest) -> web.Response:
    key = ctx.request.match_info["key"]
    shown = as_data(await ctx.run(f"{record.noun} show", **{record.key: key}))
    panels = [await panel(ctx, title, command, **{name: key}) for title, (command, name) in record.panels.items()]
    card = (await ctx.run("token card", id=key)).model_dump_json() if record.noun == "token" else None
    facts = {name: value for name, value in shown.items() if name not in (record.key, "id", "ocpi", "terms")}
    top = heading(ctx, record, shown, _verbs_not_applicable(shown))
    return ctx.page("operations/record", shown=facts, panels=panels, card=card, **top)


def _verbs_not_applicable(shown: dict[str, Any]) -> list[str]:
    state, direction = shown.get("state"), shown.get("direction")
    return [
        "card",
        *(["acknowledge"] if shown.get("acknowledged_at") or shown.get("cleared_at") else []),
        "block" if state == "blocked" else "unblock",
        *(["accept", "write-off", "resend"] if state in ("paid", "credited", "written-off") else []),
        *(["print", "credit", "resend", "write-off"] if direction == "received" else ["accept"]),
        *(["pay"] if direction == "sent" or shown.get("owed") == 0 else []),  # a negative one awaits its refund
    ]


ROUTES = [PageRoute("GET", f"/{record.path}/{{key}}", functools.partial(_show, record)) for record in RECORDS.values()]
