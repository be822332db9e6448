"""`csms priority report`: how emergency vehicles were served in a period, for an auditor."""

from datetime import datetime
from typing import TypeVar
from zoneinfo import ZoneInfo

from pydantic import Field

from csms.billing.documents.language import InLanguage, document_language
from csms.billing.documents.rendering import printable_page
from csms.common.errors import Invalid, NotFound
from csms.db.installation import provider_zone
from csms.operations.declare import Context, Download, Output, Role, operation
from csms.operations.fields import Number
from csms.operations.pagination import Searched, found_in_memory
from csms.operations.scope import SITE, SiteFiltered
from csms.operations.token_masks import hide_tokens
from csms.power.admin.period import PriorityListQuery, PriorityQuery
from csms.power.admin.priority_log import entries_of
from csms.power.priority_record.outages import BayOutage, load_outages
from csms.power.priority_record.refusals import EmergencyRefusal, load_refusals
from csms.power.priority_record.timing import duration
from csms.power.priority_record.visits import EmergencyVisit, load_visits

_MAX_DAYS, _MAX_ROWS = 366, 20_000  # rows of each kind
_EXAMPLE = "--from 2027-01-01 --to 2027-01-31"
_Recorded = TypeVar("_Recorded", bound=EmergencyVisit | EmergencyRefusal | BayOutage)
_SCOPE = SiteFiltered(site=SITE)


class PriorityTotals(Output):
    """The counts and the longest waits of a report."""

    visits: int
    longest_to_first_current_seconds: Number | None = Field(description="Among the times that are known.")
    longest_to_full_current_seconds: Number | None
    never_any_current: int
    never_full_current: int
    with_an_unknown_time: int
    refusals: int
    bay_outages: int


class PriorityReport(Output):
    """How emergency vehicles were served in a period."""

    since: datetime
    until: datetime
    sites: list[str] | None = Field(description="The sites that it covers, or null for all.")
    recorded_since: datetime | None = Field(
        description="When an upgrade began the record of limits, refusals and bays, if that is within the period."
    )
    totals: PriorityTotals
    visits: list[EmergencyVisit]
    refusals: list[EmergencyRefusal]
    bay_outages: list[BayOutage]


@operation(
    "priority visits",
    "GET /priority-visits",
    Role.OPERATOR,
    example=_EXAMPLE,
    columns=["arrived_at", "token", "provider", "level", "site", "charger", "first_current", "full_current", "cause"],
    scope=_SCOPE,
)
async def list_visits(ctx: Context, query: PriorityListQuery) -> list[EmergencyVisit]:
    """List how long each emergency vehicle waited for current. By default, it covers the last 30 days."""
    found = await load_visits(ctx.db, await query.record_filter(ctx, max_days=_MAX_DAYS, max_rows=_MAX_ROWS))
    _require_complete(len(found))
    return found[::-1] if query.newest_first else found


@operation("priority report", "GET /priority-report", Role.OPERATOR, example=_EXAMPLE, scope=_SCOPE)
async def show_report(ctx: Context, query: PriorityQuery) -> PriorityReport:
    """Show emergency vehicles' waits and refusals, and the bays' outages. By default, it covers the last 30 days."""
    return await _report(ctx, query)


async def _report(ctx: Context, query: PriorityQuery, search: str | None = None) -> PriorityReport:
    wanted = await query.record_filter(ctx, max_days=_MAX_DAYS, max_rows=_MAX_ROWS)
    visits, refusals = await load_visits(ctx.db, wanted), await load_refusals(ctx.db, wanted)
    outages = await load_outages(ctx.db, wanted, ctx.now)
    _require_complete(max(len(visits), len(refusals), len(outages)))
    if search:
        await hide_tokens(ctx.db, ctx.principal, [visits, refusals])  # a search finds only what is shown
        visits, refusals, outages = _found(visits, search), _found(refusals, search), _found(outages, search)
        if not (visits or refusals or outages):
            raise NotFound("nothing-found-to-print", search=search)
    names = await ctx.db.fetch("select name from sites where id = any($1) order by lower(name)", wanted.site_ids)
    upgraded_at = """select applied_at from migrations where name = '0009_priority_record'
                        and applied_at > greatest($1, (select min(applied_at) from migrations))"""
    firsts, fulls = [each.first_current_seconds for each in visits], [each.full_current_seconds for each in visits]
    totals = PriorityTotals(
        visits=len(visits),
        longest_to_first_current_seconds=max((each for each in firsts if each is not None), default=None),
        longest_to_full_current_seconds=max((each for each in fulls if each is not None), default=None),
        never_any_current=sum(each.first_current.code == "reached-never" for each in visits),
        never_full_current=sum(each.full_current.code == "reached-never" for each in visits),
        with_an_unknown_time=sum("reached-unknown" in (v.first_current.code, v.full_current.code) for v in visits),
        refusals=len(refusals),
        bay_outages=len(outages),
    )
    return PriorityReport(
        since=wanted.since,
        until=wanted.until,
        sites=None if wanted.site_ids is None else [name for (name,) in names],
        recorded_since=await ctx.db.fetchval(upgraded_at, wanted.since),
        totals=totals,
        visits=visits,
        refusals=refusals,
        bay_outages=outages,
    )


def _found(recorded: list[_Recorded], search: str) -> list[_Recorded]:
    """Keep what the search finds in the list of visits, or in the log."""
    rows: list[list[Output]] = [[each, *entries_of(each)] for each in recorded]
    return [each for each, own in zip(recorded, rows, strict=True) if found_in_memory(own, search)]


class ReportToPrint(InLanguage, Searched, PriorityQuery):
    """Which report to print."""


@operation(
    "priority print", "GET /priority-report/page", Role.OPERATOR, example=f"{_EXAMPLE} --out report.html", scope=_SCOPE
)
async def print_report(ctx: Context, query: ReportToPrint) -> Download:
    """Save the report on emergency vehicles as a page to print. By default, it covers the last 30 days."""
    report = await _report(ctx, query, query.search)
    await hide_tokens(ctx.db, ctx.principal, report)
    select = "select distinct timezone from sites where $1::text[] is null or name = any($1)"
    zones = await ctx.db.fetch(select, report.sites)
    zone = ZoneInfo(zones[0]["timezone"]) if len(zones) == 1 else await provider_zone(ctx.db)
    provider = await ctx.db.fetchval("select provider_name()")
    values = {"report": report, "provider": provider, "now": ctx.now, "zone": zone, "search": query.search}
    language = await document_language(ctx, query)
    return await printable_page(__package__, "priority_report", language, **values, duration=duration)


def _require_complete(rows: int) -> None:
    if rows > _MAX_ROWS:
        raise Invalid("priority-report-too-long", max=_MAX_ROWS, field="from")
