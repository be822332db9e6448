"""The period that a report covers."""

from datetime import datetime, timedelta

from pydantic import Field

from csms.authorization.tokens.validity import FirstMoment, LastMoment, in_zone
from csms.common.errors import Invalid
from csms.db.installation import provider_zone
from csms.operations.context import Context
from csms.operations.declare import Input


class ReportPeriod(Input):
    since: FirstMoment = Field(None, alias="from", description="Its first day or moment.")
    until: LastMoment = Field(None, alias="to", description="Its last day or moment; by default now.")

    async def bounds(self, ctx: Context, *, usual_days: int, most_days: int) -> tuple[datetime, datetime]:
        now, zone = ctx.now, await provider_zone(ctx.db)
        until = in_zone(self.until, zone) or now
        since = in_zone(self.since, zone) or until - timedelta(days=usual_days)
        if since >= until:
            raise Invalid("must be before --to", field="from")
        if min(until, now) - since > timedelta(days=most_days, hours=1):
            raise Invalid(f"this report covers at most {most_days} days at a time", field="from")
        return since, until
