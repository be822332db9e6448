"""Our drivers' charging at peers. Until its bill comes, we know our authorization, and what the host may report."""

from datetime import datetime
from typing import Literal

from pydantic import Field

from csms.db.pool import Db
from csms.operations.declare import Output

# The condition that the token `t` is blocked or expired at the time $1.
REFUSED_SQL = "coalesce(t.state = 'blocked' or t.valid_until <= $1, false)"
# The condition that the host reports on the authorization `a`, in the row `c` of `away_charges`.
REPORTS_ON_SQL = "c.reported and (c.peer_id, c.authid) = (a.peer_id, a.authid)"
# The condition that the host reports a row of `away_charges` as charging at the time $2.
STILL_CHARGING_SQL = """reported and progress = 'charging' and stop_state is distinct from 'accepted'
    and heard_at > $2::timestamptz - interval '1 day'"""
# The condition that the reported charge `c` may be going on at the time $1, although its token `t` is refused.
UNSTOPPED_SQL = f"""c.reported and c.heard_at > $1::timestamptz - interval '3 days' and {REFUSED_SQL}
    and c.stop_state is distinct from 'accepted' and not exists (
        select from authorizations a join bills on authorization_id = a.id
        where a.kind = 'given' and {REPORTS_ON_SQL} and not document @> '{{"reservation": true}}')
    and case c.progress when 'waiting' then c.due_at > $1 when 'reserved' then coalesce(c.reserved_until > $1, true)
        else coalesce(c.progress = 'charging', true) end"""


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


async def open_authorizations(db: Db, now: datetime) -> list[RoamingAuthorization]:
    """Return the authorizations on which a car may be charging at a peer's, newest first."""
    rows = await db.fetch(
        f"""select a.id, d.name as driver, p.provider_id as peer, a.created_at as authorized_at,
                   {REFUSED_SQL} as refused,
                   case when c.id is null then a.stop_answer when c.stop_state = 'failed' then 'unavailable'
                        else nullif(c.stop_state, 'asked') end as stop
            from authorizations a join tokens t on t.id = a.token_id join peers p on p.id = a.peer_id
            left join drivers d on d.id = a.driver_id
            left join lateral (select * from away_charges c where {REPORTS_ON_SQL} order by id desc limit 1) c on true
            where {unbilled_sql("$1")} and c.progress is distinct from 'not-started' order by a.id desc""",
        now,
    )
    return [RoamingAuthorization(**row) for row in rows]


async def unstopped_charges(db: Db, now: datetime) -> list[tuple[str, str]]:
    """Return a name and the peer of each charge whose token is refused by now, and which was not stopped when asked."""
    rows = await db.fetch(
        f"""select 'authorization ' || a.id, p.provider_id
            from authorizations a join tokens t on t.id = a.token_id join peers p on p.id = a.peer_id
            where {unbilled_sql("$1")} and {REFUSED_SQL} and a.stop_answer <> 'accepted'
              and not exists (select from away_charges c where {REPORTS_ON_SQL})
            union all select 'charge ' || c.id, p.provider_id
            from away_charges c join tokens t on t.id = c.token_id join peers p on p.id = c.peer_id
            where {UNSTOPPED_SQL} and c.stop_state is not null""",
        now,
    )
    return [(name, peer) for name, peer in rows]
