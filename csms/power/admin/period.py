"""The period that a report covers."""

from datetime import datetime, timedelta

from pydantic import Field

from csms.auth.site_limits import wanted_sites
from csms.authorization.tokens.validity import FirstMoment, LastMoment, in_zone
from csms.common.errors import Invalid
from csms.db.installation import provider_zone
from csms.operations.declare import Context, Input
from csms.operations.fields import Name
from csms.operations.pagination import EitherOrder
from csms.power.priority_record import RecordFilter


class ReportPeriod(Input):
    """Says which period to report on."""

    since: FirstMoment = Field(None, alias="from", description="The first day or moment to include.")
    until: LastMoment = Field(None, alias="to", description="The last day or moment to include. By default, now.")

    async def bounds(self, ctx: Context, *, default_days: int, max_days: int) -> tuple[datetime, datetime]:
        """Return its start and its end. A day counts in the provider's time zone."""
        now, zone = ctx.now, await provider_zone(ctx.db)
        until = in_zone(self.until, zone) or now
        since = in_zone(self.since, zone) or until - timedelta(days=default_days)
        if since >= until:
            raise Invalid("report-period-reversed", field="from")
        if min(until, now) - since > timedelta(days=max_days, hours=1):
            raise Invalid("report-period-too-long", days=max_days, field="from")
        return since, until


class PriorityQuery(ReportPeriod):
    """Says which part of the record of emergency vehicles to show."""

    site: Name | None = Field(None, description="Leave out what happened at other sites.")

    async def record_filter(self, ctx: Context, *, max_days: int, max_rows: int) -> RecordFilter:
        """Return the filter for it. That asks for one row too many, so that the caller can tell if there are more."""
        since, until = await self.bounds(ctx, default_days=30, max_days=max_days)
        return RecordFilter(since, until, await wanted_sites(ctx, self.site), max_rows + 1)


class PriorityListQuery(EitherOrder, PriorityQuery):
    """Says which part of the record of emergency vehicles to list, and in which order."""
