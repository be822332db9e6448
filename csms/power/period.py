"""The period that a report covers."""

from datetime import datetime, timedelta

from pydantic import Field

from csms.access.token_records import FirstMoment, LastMoment
from csms.errors import Invalid
from csms.operations.declare import Input


class Period(Input):
    since: FirstMoment = Field(None, alias="from", description="Its first day or moment.")
    until: LastMoment = Field(None, alias="to", description="Its last day or moment; by default now.")

    def bounds(self, now: datetime, *, usual_days: int, most_days: int) -> tuple[datetime, datetime]:
        until = self.until or now
        since = self.since or until - timedelta(days=usual_days)
        if since >= until:
            raise Invalid("must be before --to", field="from")
        if min(until, now) - since > timedelta(days=most_days, hours=1):
            raise Invalid(f"this report covers at most {most_days} days at a time", field="from")
        return since, until
