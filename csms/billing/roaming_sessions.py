"""Our drivers at peers' chargers. Until its bill comes, all that we know is the authorization that we gave."""

from datetime import datetime
from typing import Literal

from pydantic import Field

from csms.db.pool import Db
from csms.operations.context import Context
from csms.operations.declare import Nothing, Output, operation
from csms.operations.principal import Role

# Of the token `t`, at the time $1.
REFUSED_SQL = "coalesce(t.state = 'blocked' or t.valid_until <= $1, false)"


class AwayCharge(Output):
    id: int
    driver: str | None
    peer: str
    authorized_at: datetime
    refused: bool = Field(description="Its token has since been blocked, or has expired.")
    stop: Literal["accepted", "unknown", "unavailable"] | None = Field(
        description="What the peer said when we asked it to stop. Only after accepted is it sure that no car charges."
    )


def unbilled_sql(now: str) -> str:
    """The condition that a car may still be charging on the authorization `a`, which we gave to a peer."""
    return f"""a.kind = 'given' and a.created_at > {now}::timestamptz - interval '3 days'
               and not exists (select from bills where authorization_id = a.id)"""


@operation("roam list", "GET /roam/authorizations", Role.VIEWER)
async def list_away(ctx: Context, _: Nothing) -> list[AwayCharge]:
    """List our drivers who may be charging at peers: those accepted in the last 3 days, with no bill yet."""
    return await away_charges(ctx.db, ctx.now)


async def away_charges(db: Db, now: datetime, *, only_unstopped: bool = False) -> list[AwayCharge]:
    unstopped = f"{REFUSED_SQL} and a.stop_answer <> 'accepted'" if only_unstopped else "true"
    rows = await db.fetch(
        f"""select a.id, d.name as driver, p.provider_id as peer, a.created_at as authorized_at,
                   {REFUSED_SQL} as refused, a.stop_answer as stop
            from authorizations a join tokens t on t.id = a.token_id join peers p on p.id = a.peer_id
            left join drivers d on d.id = a.driver_id where {unbilled_sql("$1")} and {unstopped} order by a.id desc""",
        now,
    )
    return [AwayCharge(**row) for row in rows]
