"""Turning the links to things that are gone, or at a site that is not the reader's, back into plain names.

Logs and bills keep the names of things that were removed or erased later, and a template cannot ask the database. So
one query checks the links of a whole page. It takes those with no class, as `parts.link` and the cells write them.
"""

import re
from collections import defaultdict
from urllib.parse import unquote

from aiohttp import web

from csms.web.pages.framework.navigation import RECORDS
from csms.web.pages.framework.request import Audience, PageRequest

_NOUN_AT = {record.path: noun for noun, record in RECORDS.items()}
# A key is percent-encoded and all text is escaped, so no name can end a link or look like one.
_TO_RECORD = re.compile(rf'<a href="/({"|".join(_NOUN_AT)})/([\w%.~-]+)">([^<]*)</a>')
_NUMBER = "case when asked ~ '^[0-9]{1,18}$' then asked::bigint end"
_NAMED = "lower(name) = lower(asked)"
# For each kind of record, the join that finds the key `asked`. Two peers may have used one invoice number.
_ROW_SQL = {
    **{noun: f"{noun}s on id = {_NUMBER}" for noun in ("session", "bill", "alert", "visit", "settlement")},
    "debit": f"debit_files on id = {_NUMBER}",
    **{noun: f"{noun}s on {_NAMED}" for noun in ("site", "tariff", "owner", "webhook", "feeder")},
    "charger": "chargers on lower(ocpp_id) = lower(asked)",
    "driver": f"drivers on {_NAMED} and kind = 'driver' and name not like 'Erased driver ' || id || '%'",
    "invoice": "invoices on lower(invoiceid) = lower(asked)",
    "peer": "peers on lower(provider_id) = lower(asked)",
    "prices": f"price_series on {_NAMED}",
    "token": "tokens on lower(uid) = lower(asked) and uid not like 'ERASED-' || id || '-%'",
    "user": f"users on {_NAMED} and removed_at is null",
}


async def drop_dead_links(ctx: PageRequest, response: web.StreamResponse) -> web.StreamResponse:
    """Return a page in which each link to a record leads somewhere."""
    if ctx.audience is not Audience.OPERATOR or response.content_type != "text/html":
        return response
    if not (isinstance(response, web.Response) and isinstance(response.body, bytes)):
        return response
    page, keys = response.body.decode(), defaultdict[str, set[str]](set)
    for path, key, _ in _TO_RECORD.findall(page):
        if "%00" not in key:  # the database takes no such text
            keys[_NOUN_AT[path]].add(unquote(key))
    allowed = {noun: each for noun, each in keys.items() if ctx.may(RECORDS[noun].command)}
    alive = await _alive(ctx, allowed) if allowed else set()
    response.body = _TO_RECORD.sub(lambda a: a[0] if (_NOUN_AT[a[1]], unquote(a[2])) in alive else a[3], page).encode()
    return response


async def _alive(ctx: PageRequest, keys: dict[str, set[str]]) -> set[tuple[str, str]]:
    """Return the noun and the key of each record that there is, and that the reader may open."""
    assert ctx.principal
    selects = [
        f"""select '{noun}', asked from unnest(${place}::text[]) asked join {_ROW_SQL[noun]}
            where $1::bigint[] is null or {_at_sites(ctx, noun)} group by asked having count(*) = 1"""
        for place, noun in enumerate(keys, 2)
    ]
    rows = await ctx.pool.fetch(" union all ".join(selects), ctx.principal.site_ids, *map(list, keys.values()))
    by_id = {("invoice", key) for key in keys.get("invoice", ()) if key.isdecimal()}  # no invoice is ever removed
    return {(noun, key) for noun, key in rows} | by_id


def _at_sites(ctx: PageRequest, noun: str) -> str:
    """Return the condition that the record's own operation checks for a reader who is limited to the sites $1."""
    scope, key = ctx.operations[RECORDS[noun].command].scope, RECORDS[noun].key
    if scope is None or key not in scope.resources:
        return "true"
    site_sql = scope.resources[key].site_sql.replace("$1", _NUMBER if _NUMBER in _ROW_SQL[noun] else "asked")
    return f"({site_sql}) = any($1)"
