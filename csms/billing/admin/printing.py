"""`csms month print`: the drivers' statements as a page to print."""

from collections import defaultdict
from datetime import date, datetime
from typing import Any
from zoneinfo import ZoneInfo

from csms.billing.admin.statements import StatementQuery, kwh, statement_scope
from csms.billing.documents.language import InLanguage, document_language, driver_languages
from csms.billing.documents.rendering import printable_page, render
from csms.billing.driver_invoices.views import driver_invoices
from csms.billing.invoices.vat import vat_totals
from csms.billing.parties import missing_flags
from csms.billing.transaction import first_open_month
from csms.billing.views import bill_rows
from csms.common.errors import Conflict, NotFound
from csms.common.messages import Message
from csms.db.installation import provider_zone
from csms.db.pool import Row
from csms.operations.declare import Context, Download, Role, operation
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import ListQuery, Searched
from csms.operations.scope import SITE, SiteFiltered
from csms.tariffs.seller import PROVIDER, seller_of

_TEMPLATES = "csms.billing.documents"


class StatementsToPrint(InLanguage, Searched, StatementQuery):
    """Which statements to print."""


@operation(
    "month print",
    "GET /statement/page",
    Role.VIEWER,
    arguments=["month"],
    example="2026-11 --out month.html",
    scope=SiteFiltered(site=SITE),
)
async def print_statements(ctx: Context, query: StatementsToPrint) -> Download:
    """Save the drivers' statements as a page to print. Each driver gets a new sheet, in their own language."""
    scope = await statement_scope(ctx, query)
    selection = scope.narrow_bills(KeysetQuery(ListQuery(), "b.id"))
    async with ctx.services.pool.acquire() as db, db.transaction(isolation="repeatable_read", readonly=True):
        rows = await scope.rows(db, search=query.search)
        bills = await bill_rows(db, f"{selection.condition} order by started_at, b.id", *selection.values, lines=True)
    if query.search and not rows:
        raise NotFound("nothing-found-to-print", search=query.search)
    if not rows:
        raise NotFound("statement-empty", period=scope.period)
    letterheads = await _letterheads(ctx, rows, scope.month)
    zone, in_month = await provider_zone(ctx.db), {bill["id"] for bill in bills}
    by_driver = defaultdict(list)
    for bill in bills:
        if bill["credits"] not in in_month and bill["credited_by"] not in in_month:  # the two cancel out
            by_driver[bill["driver_id"], bill["currency"]].append(bill)

    month, languages = scope.month, await driver_languages(ctx.db, query, [row["driver_id"] for row in rows])
    about = {
        "month": month,
        "days": scope.bill_filter,
        "sites": [] if scope.bill_filter.site_ids is None else sorted({bill["site"] for bill in bills}),
    }

    numbers = defaultdict(list)
    for each in await driver_invoices(ctx.db, "i.month = $1 and d.id = any($2) order by i.id", month, [*languages]):
        numbers[each.driver_id, each.currency].append(each.number)

    def sheet(row: Row) -> str:
        own = by_driver[row["driver_id"], row["currency"]]
        values = {"line": scope.line(row), "bills": [_in_site_time(b, zone) for b in own], "totals": vat_totals(own)}
        values["invoices"] = numbers[row["driver_id"], row["currency"]]
        values |= letterheads[row["driver_id"]]
        return render(_TEMPLATES, "statement", languages[row["driver_id"]], **about, **values)

    language = await document_language(ctx, query)
    return await printable_page(_TEMPLATES, "statements", language, month=month, sheets=map(sheet, rows))


async def _letterheads(ctx: Context, rows: list[Row], month: date | None) -> dict[int, dict[str, Any]]:
    """Return what each driver's sheet says about its seller. Refuse if a seller's details are missing."""
    found: dict[int, dict[str, Any]] = {}
    query = "select owner_id, seller_name(owner_id), array_agg(id) from drivers where id = any($1) group by 1"
    with_vat = {row["driver_id"] for row in rows if row["vat"]}
    for owner_id, name, driver_ids in await ctx.db.fetch(query, [row["driver_id"] for row in rows]):
        seller = await seller_of(ctx.db, owner_id)
        flags = missing_flags(seller._asdict(), needs_vat_id=not with_vat.isdisjoint(driver_ids))
        if flags and ctx.principal.kind != "driver":  # they may always see what they are billed
            refusal = Message("statement-lacks-seller", flags=flags)
            is_own = owner_id == (ctx.owner_id or PROVIDER)
            raise Conflict(refusal if is_own else Message("about-owner", owner=name, reason=refusal))
        is_open = month and month >= await first_open_month(ctx.db, owner_id)
        found |= {key: {"us": seller, "provider": name, "provisional": is_open} for key in driver_ids}
    return found


def _in_site_time(bill: Row, zone: ZoneInfo) -> dict[str, Any]:
    zone = ZoneInfo(bill["timezone"]) if bill["timezone"] else zone
    times: dict[str, datetime] = {name: bill[name].astimezone(zone) for name in ("started_at", "ended_at")}
    return {**bill, **times, "kwh": kwh(bill["energy_wh"])}
