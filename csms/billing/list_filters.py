"""Filtering bills by site and by day."""

from datetime import date
from typing import NamedTuple

from csms.operations.keyset import KeysetQuery

# The site of the bill `b`, and the day on which its charging ended. One from a peer's charger is at no site.
SITE_SQL = "(select site_id from sessions where id = b.session_id)"
DAY_SQL = """((b.document->>'end')::timestamptz at time zone coalesce(
    (select z.timezone from sessions y join sites z on z.id = y.site_id where y.id = b.session_id),
    (select provider_zone())))::date"""


class BillFilter(NamedTuple):
    """Some sites and some days. None stands for every site, or for no first or last day."""

    site_ids: list[int] | None
    first: date | None
    last: date | None

    def narrow_bills(self, query: KeysetQuery) -> KeysetQuery:
        """Keep a query to the bills `b` of charging sessions that ended there and then."""
        query.where("b.session_id in (select id from sessions where site_id = any({}))", self.site_ids)
        # No bill is booked before its month, and that has an index.
        query.where(f"b.month > {{}}::date - 33 and {DAY_SQL} >= {{}}", self.first)
        return query.where(f"{DAY_SQL} <= {{}}", self.last)
