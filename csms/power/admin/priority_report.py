"""`csms priority report`: how emergency vehicles fared in a period, for an auditor."""

from datetime import datetime
from zoneinfo import ZoneInfo

from pydantic import Field

from csms.auth.site_limits import wanted_sites
from csms.billing.documents.rendering import printable_page
from csms.common.errors import Invalid
from csms.db.installation import provider_zone
from csms.operations.context import Context
from csms.operations.declare import Download, Output, operation
from csms.operations.fields import Name, Number
from csms.operations.principal import Role
from csms.operations.scope import SITE, SiteFiltered
from csms.operations.token_masks import hide_tokens
from csms.power.admin.period import ReportPeriod
from csms.power.priority_record import wording
from csms.power.priority_record.outages import Outage, outages
from csms.power.priority_record.refusals import EmergencyRefusal, refusals
from csms.power.priority_record.timing import duration
from csms.power.priority_record.visits import EmergencyVisit, visits

_MAX_ROWS = 20_000  # of each kind
_EXAMPLE = "--from 2027-01-01 --to 2027-01-31"


class ReportQuery(ReportPeriod):
    site: Name | None = Field(None, description="Only this site's.")


class Totals(Output):
    visits: int
    longest_to_first_current_seconds: Number | None = Field(description="Of those that are known.")
    longest_to_full_current_seconds: Number | None
    never_any_current: int
    never_full_current: int
    with_an_unknown_time: int
    refusals: int
    bay_outages: int


class PriorityReport(Output):
    since: datetime
    until: datetime
    sites: list[str] | None = Field(description="Null for all.")
    recorded_since: datetime | None = Field(
        description="If an upgrade began the record of limits, refusals and bays after the period's start: when."
    )
    totals: Totals
    visits: list[EmergencyVisit]
    refusals: list[EmergencyRefusal]
    bay_outages: list[Outage]


@operation(
    "priority visits",
    "GET /priority-visits",
    Role.OPERATOR,
    example=_EXAMPLE,
    columns=["arrived_at", "token", "provider", "level", "site", "charger", "first_current", "full_current", "cause"],
    scope=SiteFiltered(site=SITE),
)
async def list_visits(ctx: Context, query: ReportQuery) -> list[EmergencyVisit]:
    """List each emergency vehicle's time to first and to full current. By default for the last 30 days."""
    found = await visits(ctx.db, *await _bounds(ctx, query), await wanted_sites(ctx, query.site), most=_MAX_ROWS + 1)
    _require_whole(len(found))
    return found


@operation("priority report", "GET /priority-report", Role.OPERATOR, example=_EXAMPLE, scope=SiteFiltered(site=SITE))
async def show_report(ctx: Context, query: ReportQuery) -> PriorityReport:
    """Show the emergency vehicles' waits and refusals, and the bays' outages. By default for the last 30 days."""
    return await _report(ctx, query)


@operation(
    "priority print",
    "GET /priority-report/page",
    Role.OPERATOR,
    example=f"{_EXAMPLE} --out report.html",
    scope=SiteFiltered(site=SITE),
)
async def print_report(ctx: Context, query: ReportQuery) -> Download:
    """Save the report on emergency vehicles as a page to print. By default for the last 30 days."""
    report = await _report(ctx, query)
    await hide_tokens(ctx.db, ctx.principal, report)
    zones = await ctx.db.fetch(
        "select distinct timezone from sites where $1::text[] is null or name = any($1)", report.sites
    )
    zone = ZoneInfo(zones[0][0]) if len(zones) == 1 else await provider_zone(ctx.db)
    return await printable_page(
        __package__,
        "priority_report",
        report=report,
        provider=ctx.services.provider_id,
        now=ctx.now,
        zone=zone,
        duration=duration,
        wording=wording,
    )


async def _report(ctx: Context, query: ReportQuery) -> PriorityReport:
    (since, until), site_ids, most = await _bounds(ctx, query), await wanted_sites(ctx, query.site), _MAX_ROWS + 1
    came = await visits(ctx.db, since, until, site_ids, most=most)
    refused = await refusals(ctx.db, since, until, site_ids, most=most)
    out = await outages(ctx.db, since, until, site_ids, ctx.now, most=most)
    _require_whole(max(len(came), len(refused), len(out)))
    names = await ctx.db.fetch("select name from sites where id = any($1) order by lower(name)", site_ids)
    upgraded_at = await ctx.db.fetchval(
        """select applied_at from migrations where name = '0009_priority_record'
              and applied_at > greatest($1, (select min(applied_at) from migrations))""",
        since,
    )
    firsts, fulls = [each.first_current_seconds for each in came], [each.full_current_seconds for each in came]
    totals = Totals(
        visits=len(came),
        longest_to_first_current_seconds=max((each for each in firsts if each is not None), default=None),
        longest_to_full_current_seconds=max((each for each in fulls if each is not None), default=None),
        never_any_current=sum(each.first_current == "never" for each in came),
        never_full_current=sum(each.full_current == "never" for each in came),
        with_an_unknown_time=sum("unknown" in (each.first_current, each.full_current) for each in came),
        refusals=len(refused),
        bay_outages=len(out),
    )
    return PriorityReport(
        since=since,
        until=until,
        sites=None if site_ids is None else [name for (name,) in names],
        recorded_since=upgraded_at,
        totals=totals,
        visits=came,
        refusals=refused,
        bay_outages=out,
    )


async def _bounds(ctx: Context, query: ReportQuery) -> tuple[datetime, datetime]:
    return await query.bounds(ctx, usual_days=30, most_days=366)


def _require_whole(rows: int) -> None:
    if rows > _MAX_ROWS:
        raise Invalid(f"that period has over {_MAX_ROWS} visits, refusals or outages; ask for less", field="from")
