"""The filters above a list, which are fields of its operation. One that names a thing is picked from a list."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from csms.events.log import EventType
from csms.operations.declare import Operation
from csms.web.pages.framework import wording
from csms.web.pages.framework.navigation import RECORDS, Tab
from csms.web.pages.framework.request import PageRequest
from csms.web.pages.generic.pickers import MAX_OPTIONS

_NOT_FILTERS = ("search", "limit", "cursor", "newest_first", "flagged", "after", "owner")
_ALL_IS_A_FILTER = ("alert list", "reservation list")  # for any other, `all` only lifts the limit
_PICKED = ("site", "charger", "driver", "peer")


class ListFilter(NamedTuple):
    """One filter, and its present value."""

    name: str
    kind: Literal["flag", "choice", "date", "month", "text"]
    value: str
    choices: Mapping[str, str] = {}  # the text for each value


def filter_names(operation: Operation, tab: Tab) -> list[str]:
    """Return the fields by which a tab's list can be filtered."""
    omitted = {*_NOT_FILTERS, *tab.fixed, *([] if operation.command in _ALL_IS_A_FILTER else ["all"])}
    names = [field.alias or name for name, field in operation.input.model_fields.items()]
    return [name for name in names if name not in omitted]


async def filters_of(ctx: PageRequest, operation: Operation, tab: Tab) -> list[ListFilter]:
    """Return the filters to show. One that offers no choice is left out, unless it is in use."""
    flags = [name for name, field in operation.input.model_fields.items() if field.annotation is bool]
    found = []
    for name in filter_names(operation, tab):
        value = ctx.request.query.get(name, "")
        if name in flags or name in ("from", "to", "month"):
            found.append(ListFilter(name, "flag" if name in flags else "month" if name == "month" else "date", value))
        elif len(choices := await _choices(ctx, name)) > MAX_OPTIONS or (value and not choices):
            found.append(ListFilter(name, "text", value))
        elif value or len(choices) > 1:
            typed = {value: value} if value and value not in choices else {}
            found.append(ListFilter(name, "choice", value, choices | typed))
    return found


async def _choices(ctx: PageRequest, name: str) -> dict[str, str]:
    if name == "type":
        return {kind: wording.value(ctx.language, name, kind) for kind in sorted(EventType)}
    things = await ctx.run_if_allowed(f"{name} list", limit=MAX_OPTIONS + 1) if name in _PICKED else None
    return {(key := getattr(each, RECORDS[name].key)): key for each in things or ()}
