"""The loose ends of a month: charging sessions that have ended, and cannot be billed as they are."""

from collections import Counter
from datetime import date, datetime
from typing import Literal

from pydantic import Field

from csms.billing.transaction import first_open_month
from csms.common.messages import Message
from csms.db.installation import provider_zone
from csms.db.pool import Db, Row
from csms.operations.declare import Output
from csms.operations.fields import Number, Worded
from csms.sessions.cost.session_costs import COST_SQL, FREE_SQL, price_sessions
from csms.sessions.flags import HELD_SQL
from csms.tariffs.date_fields import month_after
from csms.tariffs.pricing.calculation import Unpriced

# Whether a session lacks a price is known only by pricing it, so that problem is `maybe`.
_PROBLEM = f"""case when {HELD_SQL} then 'flagged' when s.awaits_events then 'incomplete'
                    when coalesce(s.energy_wh, 0) = 0 then null
                    when num_nonnulls(s.peer_id, s.driver_id) = 0 then 'no-driver'
                    when s.tariff_version_id is null then 'unpriced' else 'maybe' end"""
# The unbilled sessions `s` that ended before the day $1. $2 is the time zone of those that have no site.
_UNBILLED = f"""sessions s left join sites site on site.id = s.site_id,
                cast(s.ended_at at time zone coalesce(site.timezone, $2) as date) last_day,
                lateral (select {_PROBLEM}) _ (problem)
                where (s.bill_id is null or {HELD_SQL}) and s.review is distinct from 'void' and not {FREE_SQL}
                  and last_day < $1"""
_MONTH = "to_char(last_day, 'YYYY-MM') as month"
_DETAILS = {"incomplete": "unbilled-incomplete", "no-driver": "unbilled-no-driver", "unpriced": "session-has-no-tariff"}


class UnbilledSession(Output):
    """A charging session that cannot be billed as it is, and why."""

    session: int
    ended_at: datetime
    charger: str
    token: str | None
    energy_wh: Number
    problem: Literal["flagged", "no-driver", "unpriced", "incomplete"]
    detail: Worded
    passed_over: bool = Field(
        description="Its month was closed with --anyway. Once corrected, it goes in an open month."
    )
    month: str = Field(description="The month in which it ended.")


async def unbilled_ids(db: Db, month: date) -> list[int]:
    """Return the charging sessions up to a month's end that have no bill, or are held."""
    return [row["id"] for row in await _fetch(db, month, f"select s.id from {_UNBILLED} order by s.id")]


async def loose_ends(db: Db, month: date, site_ids: list[int] | None = None) -> list[UnbilledSession]:
    """Return the loose ends up to a month's end. Those that a closing has left behind are `passed_over`."""
    query = f"""select s.id as session, s.ended_at, s.energy_wh, s.userid as token, problem, {_MONTH},
                       (select ocpp_id from chargers where id = s.charger_id) as charger,
                       array(select unnest(s.flags) except select unnest(s.approved_flags) order by 1) as flags,
                       last_day < $3 and s.bill_id is null
                       and (s.end_received_at <= (select max(closed_at) from month_closings)) is true as passed_over
                from {_UNBILLED} and problem is not null and ($4::bigint[] is null or s.site_id = any($4))
                order by s.id"""
    rows = await _fetch(db, month, query, await first_open_month(db), site_ids)
    unpriced = await _why_unpriced(db, [row["session"] for row in rows if row["problem"] == "maybe"])
    found = []
    for row in rows:
        if row["problem"] == "flagged":
            found.append(UnbilledSession(**row, detail=Message("unbilled-flagged", flags=row["flags"])))
        elif row["problem"] != "maybe":
            found.append(UnbilledSession(**row, detail=Message(_DETAILS[row["problem"]])))
        elif reason := unpriced.get(row["session"]):
            found.append(UnbilledSession(**{**row, "problem": "unpriced"}, detail=reason))
    return found


async def count_loose_ends(db: Db, month: date) -> Counter[str]:
    """Return how many loose ends each month has, up to this one. With no tariff, that is every charging session."""
    query = f"""select {_MONTH}, count(*) filter (where problem <> 'maybe') as certain,
                       coalesce(array_agg(s.id) filter (where problem = 'maybe'), '{{}}') as maybe
                from {_UNBILLED} and problem is not null group by 1"""
    rows = await _fetch(db, month, query)
    return +Counter({row["month"]: row["certain"] + len(await _why_unpriced(db, row["maybe"])) for row in rows})


async def _fetch(db: Db, month: date, query: str, *values: object) -> list[Row]:
    return await db.fetch(query, month_after(month), (await provider_zone(db)).key, *values)


async def _why_unpriced(db: Db, session_ids: list[int]) -> dict[int, Message]:
    sessions = await db.fetch(f"select {COST_SQL} from sessions s where s.id = any($1)", session_ids)
    priced = await price_sessions(db, sessions)
    return {key: reason.message for key, reason in priced.items() if isinstance(reason, Unpriced)}
