"""The loose ends of a month: charging sessions that have ended, and cannot be billed as they are."""

from datetime import date, datetime
from typing import Literal, NamedTuple

from pydantic import Field

from csms.common.messages import Message
from csms.db.installation import provider_zone
from csms.db.isolation.connections import across_owners
from csms.db.pool import Db, Row
from csms.operations.declare import Output
from csms.operations.fields import Number, Worded
from csms.sessions.cost.session_costs import COST_SQL, FREE_SQL, price_sessions
from csms.sessions.flags import HELD_SQL
from csms.tariffs.date_fields import month_after
from csms.tariffs.pricing.calculation import Unpriced
from csms.tariffs.seller import BOOKS_SQL

# Whether a session lacks a price is known only by pricing it, so that problem is `maybe`.
_PROBLEM = f"""case when {HELD_SQL} then 'flagged' when s.awaits_events then 'incomplete'
                    when coalesce(s.energy_wh, 0) = 0 then null
                    when num_nonnulls(s.peer_id, s.driver_id) = 0 then 'no-driver'
                    when s.tariff_version_id is null then 'unpriced' else 'maybe' end"""
_PASSED_OVER = """s.bill_id is null and last_day < first_open_month(books) and (
    s.end_received_at <= (select max(closed_at) from month_closings where owner_id = books)) is true"""
# The unbilled sessions `s` that ended before the day $1. $2 is our time zone, and $3 the owner in whose books
# they belong, or null for all.
_UNBILLED = f"""sessions s left join sites site on site.id = s.site_id,
                cast(s.ended_at at time zone coalesce(site.timezone, $2) as date) last_day,
                lateral (select {BOOKS_SQL}) __ (books),
                lateral (select {_PROBLEM}, {_PASSED_OVER}) _ (problem, passed_over)
                where (s.bill_id is null or {HELD_SQL}) and s.review is distinct from 'void' and not {FREE_SQL}
                  and last_day < $1 and books = coalesce($3, books)"""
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


class LooseEndCount(NamedTuple):
    """How many charging sessions of one month cannot be billed. Those that were passed over are counted apart."""

    owner_id: int
    month: str
    passed_over: bool
    sessions: int


async def unbilled_ids(db: Db, month: date, owner_id: int) -> list[int]:
    """Return the charging sessions up to a month's end that have no bill, or are held."""
    return [row["id"] for row in await _fetch(db, month, owner_id, f"select s.id from {_UNBILLED} order by s.id")]


async def loose_ends(
    db: Db, month: date, owner_id: int | None, site_ids: list[int] | None = None, *, most: int | None = None
) -> list[UnbilledSession]:
    """Return the loose ends up to a month's end. Those that a closing has left behind are `passed_over`.

    `most` limits how many are returned of each problem, so that one which is common hides no other.
    """
    query = f"""select *, (select ocpp_id from chargers where id = charger_id) as charger,
                       array(select unnest(raised) except select unnest(approved_flags) order by 1) as flags
                from (select s.id as session, s.ended_at, s.energy_wh, s.userid as token, s.charger_id, {_MONTH},
                             s.flags as raised, s.approved_flags, problem, passed_over,
                             row_number() over (partition by problem order by passed_over, s.id) as place
                      from {_UNBILLED} and problem is not null and ($4::bigint[] is null or s.site_id = any($4))) found
                where $5::int is null or place <= $5 or problem = 'maybe' order by session"""
    rows = await _fetch(db, month, owner_id, query, site_ids, most)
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


async def count_loose_ends(db: Db, month: date, owner_id: int | None) -> list[LooseEndCount]:
    """Return how many loose ends each month has, up to this one. With no tariff, that is every charging session."""
    query = f"""select books, {_MONTH}, passed_over, count(*) filter (where problem <> 'maybe') as certain,
                       coalesce(array_agg(s.id) filter (where problem = 'maybe'), '{{}}') as maybe
                from {_UNBILLED} and problem is not null group by 1, 2, 3"""
    counts = [
        LooseEndCount(books, its_month, passed_over, certain + len(await _why_unpriced(db, maybe)))
        for books, its_month, passed_over, certain, maybe in await _fetch(db, month, owner_id, query)
    ]
    return [each for each in counts if each.sessions]


def blocking_count(counts: list[LooseEndCount]) -> int:
    """Return how many of these loose ends stand in the way of closing a month."""
    return sum(each.sessions for each in counts if not each.passed_over)


async def _fetch(db: Db, month: date, owner_id: int | None, query: str, *values: object) -> list[Row]:
    async with across_owners(db) as whole:  # a payer may have charged at another owner's site
        return await whole.fetch(query, month_after(month), (await provider_zone(whole)).key, owner_id, *values)


async def _why_unpriced(db: Db, session_ids: list[int]) -> dict[int, Message]:
    async with across_owners(db) as whole:
        sessions = await whole.fetch(f"select {COST_SQL} from sessions s where s.id = any($1)", session_ids)
        priced = await price_sessions(whole, sessions)
    return {key: reason.message for key, reason in priced.items() if isinstance(reason, Unpriced)}
