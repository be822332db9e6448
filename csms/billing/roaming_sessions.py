"""Our drivers' charging at peers. Until its bill comes, all that we know is the authorization that we gave."""

from datetime import datetime
from typing import Literal

from pydantic import Field

from csms.db.pool import Db
from csms.operations.declare import Output

# The condition that the token `t` is blocked or expired at the time $1.
REFUSED_SQL = "coalesce(t.state = 'blocked' or t.valid_until <= $1, false)"


class RoamingAuthorization(Output):
    """An authorization that we gave to a peer for one of our drivers, and have had no bill for."""

    id: int
    driver: str | None
    peer: str
    authorized_at: datetime
    refused: bool = Field(description="Its token has since been blocked, or has expired.")
    stop: Literal["accepted", "unknown", "unavailable"] | None = Field(
        description="What the peer said when we asked it to stop. Only after accepted is it sure that no car charges."
    )


def unbilled_sql(now: str) -> str:
    """Return the SQL condition that a car may still be charging on the authorization `a`, which we gave to a peer."""
    return f"""a.kind = 'given' and a.created_at > {now}::timestamptz - interval '3 days'
               and not exists (select from bills where authorization_id = a.id)"""


async def open_authorizations(db: Db, now: datetime, *, only_unstopped: bool = False) -> list[RoamingAuthorization]:
    """Return the authorizations on which a car may be charging at a peer's, newest first.

    With `only_unstopped`, return those whose token is refused by now, and which the peer did not stop when asked.
    """
    unstopped = f"{REFUSED_SQL} and a.stop_answer <> 'accepted'" if only_unstopped else "true"
    rows = await db.fetch(
        f"""select a.id, d.name as driver, p.provider_id as peer, a.created_at as authorized_at,
                   {REFUSED_SQL} as refused, a.stop_answer as stop
            from authorizations a join tokens t on t.id = a.token_id join peers p on p.id = a.peer_id
            left join drivers d on d.id = a.driver_id where {unbilled_sql("$1")} and {unstopped} order by a.id desc""",
        now,
    )
    return [RoamingAuthorization(**row) for row in rows]
