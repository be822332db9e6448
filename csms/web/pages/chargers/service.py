"""A charger's second page: all that is seldom done to it, in groups, and what helps to find a fault."""

from typing import NamedTuple

from aiohttp import web

from csms.languages.language import translatable
from csms.web.pages.framework import addresses, forms
from csms.web.pages.framework.cells import as_data
from csms.web.pages.framework.navigation import has_page
from csms.web.pages.framework.request import PageRequest, PageRoute
from csms.web.pages.generic.lists import PageLink, link_to
from csms.web.pages.generic.records import panel

_FRAMES = 30
# The charger exists already, and its own pages show the others.
_NOT_OFFERED = ("add", "adopt", "show", "connectors", "log", "events", "test-result")


class _Group(NamedTuple):
    title: str
    help: str
    verbs: str  # of the noun `charger`


_GROUPS = (
    _Group(
        translatable("Operation"),
        translatable("Restart it now or at night, close it for repairs, or show a text on its display."),
        "reset disable enable unlock display code",
    ),
    _Group(
        translatable("Configuration"),
        translatable("Our settings for it, and the settings, cards and firmware inside it."),
        "set get-config set-config sync-list clear-cache update-firmware",
    ),
    _Group(
        translatable("Smart charging"),
        translatable("Find out whether it obeys limits, and which limits it has now."),
        "test steering set-steering schedule profiles",
    ),
    _Group(
        translatable("Security and certificates"),
        translatable("How the charger and the server prove who they are. A mistake here can lock it out."),
        "rotate-password set-password certify revoke-certificates roots install-root remove-root",
    ),
    _Group(
        translatable("Signed readings"),
        translatable("The keys with which its meters' readings are verified."),
        "meter-keys set-meter-key accept-meter-key fetch-meter-key remove-meter-key",
    ),
    _Group(
        translatable("Diagnostics"),
        translatable("For finding a fault together with its maker. Its latest messages are further down."),
        "get-log trigger send-data call",
    ),
    _Group(
        translatable("Replace and retire"),
        translatable("For when it leaves the wall. Its charging sessions and bills stay on record."),
        "replace release retire remove",
    ),
)
_OTHER = _Group(translatable("Other commands"), translatable("These belong to none of the groups above."), "")


async def _service(ctx: PageRequest) -> web.Response:
    charger, gettext = await ctx.run("charger show", id=ctx.request.match_info["key"]), ctx.language.gettext
    verbs = _verbs(ctx)
    ungrouped = sorted(verbs - {verb for group in _GROUPS for verb in group.verbs.split()})
    groups = []
    for group in (*_GROUPS, _OTHER._replace(verbs=" ".join(ungrouped))):
        if links := [_link(ctx, verb, charger.id) for verb in group.verbs.split() if verb in verbs]:
            groups.append((gettext(group.title), gettext(group.help), links))
    frames = await ctx.run_if_allowed("charger log", id=charger.id, limit=_FRAMES)
    no_events = gettext("Faults, security events and other reports from the charger show here.")
    events = await panel(ctx, gettext("Its reports"), "charger events", no_events, id=charger.id)
    values = {"shown": as_data(charger), "groups": groups, "frames": frames and frames[::-1], "events": events}
    return ctx.page("chargers/service", charger=charger, **values)


def _link(ctx: PageRequest, verb: str, charger: str) -> PageLink:
    link = link_to(ctx, f"charger {verb}", id=charger)
    return link._replace(url=addresses.of_record("chargers", charger) + "/test") if verb == "test" else link


def _verbs(ctx: PageRequest) -> set[str]:
    """Return the verb of each operation on one charger that the user may run."""
    return {
        command.removeprefix("charger ")
        for command, operation in ctx.operations.items()
        if command.startswith("charger ") and ctx.may("charger test-result" if command == "charger test" else command)
        if "id" in forms.key_fields(operation) and has_page(operation)
    } - {*_NOT_OFFERED}


ROUTES = [PageRoute("GET", "/chargers/{key}/service", _service)]
