"""The page of any one thing: its fields, and what can be done to it."""

import functools
from collections.abc import Collection
from typing import Any, NamedTuple

from aiohttp import web

from csms.web.pages.framework import addresses, forms
from csms.web.pages.framework.cells import as_data
from csms.web.pages.framework.navigation import RECORDS, SECTIONS, RecordPage, has_page, tab_of, tab_of_record
from csms.web.pages.framework.request import PageRequest, PageRoute
from csms.web.pages.generic.lists import PageLink, link_to

_PANEL_ROWS, _SHORT_MENU = 10, 6
_ENDING_VERBS = (
    " remove",
    " erase",
    " retire",
    " release",
    " unlink",
    " suspend",
    " unregister",
    " void",
    " write-off",
)
_NEVER_OFFERED = ("add", "adopt", "join", "invite", "register", "show", "explain", "show-need", "show-notices")


class Panel(NamedTuple):
    """The first rows of a list, on a record's page. `more` leads to the rest."""

    title: str
    rows: list[dict[str, Any]]
    columns: tuple[str, ...]
    record: RecordPage | None
    more: str | None
    empty: str  # what is said in place of no rows
    command: str


def heading(
    ctx: PageRequest, record: RecordPage, shown: dict[str, Any], without: Collection[str] = ()
) -> dict[str, Any]:
    """Return the title, the way up and the buttons of a record's page.

    `without` names the verbs that have no use now, or whose result the page shows itself.
    """
    key, language, not_offered = shown[record.key], ctx.language, (*_NEVER_OFFERED, *record.shown, *without)
    links: dict[str, PageLink] = {}
    for command, operation in sorted(ctx.operations.items()):
        noun, _, verb = command.partition(" ")
        acts_on_it = noun == record.noun and record.key in forms.key_fields(operation)
        if acts_on_it and verb not in not_offered and has_page(operation) and ctx.may(command):
            links[command] = link_to(ctx, command, **{record.key: key})
    others = {each: link_to(ctx, each, **{name: key}) for each, name in record.others.items() if ctx.may(each)}
    tab = tab_of_record(record.noun)
    return {
        "section": next(name for name, tabs in SECTIONS.items() if tab in tabs),
        "up": PageLink(language.gettext(tab.title), f"/{tab.path}"),
        "title": language.gettext(record.title, **shown) if record.title else key,
        "actions": [links.pop(first) for verb in record.first if (first := f"{record.noun} {verb}") in links],
        "more_actions": _menu(ctx, others | dict(sorted(links.items(), key=lambda each: each[1].text))),
    }


def _menu(ctx: PageRequest, links: dict[str, PageLink]) -> list[PageLink]:
    """Put links in order by what their commands do, with the grave ones last. A long menu gets a heading for each."""

    def place(command: str) -> int:
        return 2 if command.endswith(_ENDING_VERBS) else int(ctx.operations[command].changes_state)

    pgettext = ctx.language.pgettext
    groups = pgettext("menu", "Look and print"), pgettext("menu", "Add and change"), pgettext("menu", "Take away")
    is_long = len(links) > _SHORT_MENU
    return [links[each]._replace(group=groups[place(each)] if is_long else "") for each in sorted(links, key=place)]


async def panel(ctx: PageRequest, title: str, command: str, empty: str = "", /, **fields: object) -> Panel | None:
    """Return the first rows of a list, or None if the user may not see it.

    `title` and `empty` are already translated. Without `empty`, the list's own page gives that text.
    """
    found = await ctx.run_if_allowed(command, **fields, limit=_PANEL_ROWS)
    if found is None:
        return None
    tab = tab_of(command)
    columns = tuple(c for c in (tab and tab.columns) or ctx.operations[command].columns if c not in fields)
    show_all = addresses.with_query(f"/{tab.path}", **fields) if tab else link_to(ctx, command, **fields).url
    noun = "token" if command == "driver tokens" else tab and tab.of
    empty = empty or (ctx.language.gettext(tab.empty) if tab else ctx.language.gettext("There is nothing here yet."))
    return Panel(
        title, as_data(found), columns, RECORDS.get(noun or ""), show_all if found.next else None, empty, command
    )


async def _show(record: RecordPage, ctx: PageRequest) -> web.Response:
    command, key = record.command, ctx.request.match_info["key"]
    shown = as_data(await ctx.run(command, **{record.key: key}))
    card = (await ctx.run("token card", id=key)).model_dump_json() if record.noun == "token" else None
    facts = {name: shown[name] for name in record.fields.split() or shown if name != record.key}
    top = heading(ctx, record, shown, _verbs_not_applicable(shown))
    return ctx.page("operations/record", shown=facts, card=card, command=command, **top)


def _verbs_not_applicable(shown: dict[str, Any]) -> list[str]:
    is_dealt_with = shown.get("acknowledged_at") or shown.get("cleared_at")
    return ["block" if shown.get("state") == "blocked" else "unblock", *(["acknowledge"] if is_dealt_with else [])]


ROUTES = [PageRoute("GET", f"/{record.path}/{{key}}", functools.partial(_show, record)) for record in RECORDS.values()]
