"""`csms month`."""

from datetime import date, datetime
from typing import Literal
from zoneinfo import ZoneInfo

from pydantic import Field

from csms.billing.invoices.sent import issue_due
from csms.billing.session_billing import bill_sessions
from csms.billing.transaction import accounting_for, first_open_month
from csms.common.errors import Conflict
from csms.db.installation import books_zone
from csms.db.pool import Db, Row
from csms.events.log import Kind
from csms.operations.context import Context
from csms.operations.declare import Input, Nothing, Output, operation
from csms.operations.fields import Money, Number
from csms.operations.principal import Role
from csms.operations.scope import SiteFiltered
from csms.sessions.cost.pricing import COST_SQL, FREE_SQL, costs
from csms.sessions.flags import HELD_SQL
from csms.tariffs.moments import Month, first_day, month_after
from csms.tariffs.pricing.calculation import Unpriced


class OneMonth(Input):
    month: Month = Field(description="Such as 2026-11.")


class MonthClosing(OneMonth):
    anyway: bool = Field(False, description="Also with loose ends. Once mended, they land in the next month.")


class UnbilledSession(Output):
    session: int
    ended_at: datetime
    charger: str
    token: str | None
    energy_wh: Number
    problem: Literal["flagged", "no-driver", "unpriced", "incomplete"]
    detail: str
    passed_over: bool = Field(description="Its month was closed with --anyway. Once mended, it lands in an open one.")


class MonthTotal(Output):
    month: str
    state: Literal["open", "closed"]
    currency: str
    drivers_gross: Money = Field(description="Billed to our drivers, roaming included.")
    peers_gross: Money = Field(description="Billed to peers, for their drivers.")
    cost_gross: Money = Field(description="Billed by peers, for our drivers.")


class ClosedMonth(Output):
    month: str
    loose_ends: int = Field(description="With those of months that were closed before.")
    invoices_issued: int
    totals: list[MonthTotal]


@operation("month list", "GET /months", Role.VIEWER)
async def list_months(ctx: Context, _: Nothing) -> list[MonthTotal]:
    """List the months that have bills, with their totals."""
    return await _totals(ctx.db, None)


@operation("month check", "GET /months/{month}/loose-ends", Role.VIEWER, example="2026-11", scope=SiteFiltered())
async def check_month(ctx: Context, one: OneMonth) -> list[UnbilledSession]:
    """List the charging sessions of a month, and of all before it, that cannot be billed as they are."""
    return await _problems(ctx.db, await _unbilled(ctx.db, first_day(one.month), ctx.site_ids))


@operation("month close", "POST /months/{month}/close", Role.FINANCE, example="2026-11")
async def close_month(ctx: Context, given: MonthClosing) -> ClosedMonth:
    """Freeze a month and those before it, for good. What arrives later lands in the next."""
    tx, month = await accounting_for(ctx), first_day(given.month)
    if month < tx.first_open:
        raise Conflict(f"{given.month} is closed already")
    for zone in [tx.zone.key, *(row[0] for row in await ctx.db.fetch("select distinct timezone from sites"))]:
        if ctx.now.astimezone(ZoneInfo(zone)).date() < month_after(month):
            raise Conflict(f"{given.month} is not over yet in {zone}")
    await bill_sessions(tx, [session["id"] for session in await _unbilled(ctx.db, month)])
    loose_ends = await _problems(ctx.db, await _unbilled(ctx.db, month))
    if (new := sum(not each.passed_over for each in loose_ends)) and not given.anyway:
        raise Conflict(
            f"{new} of its charging sessions cannot be billed as they are; mend them, or give --anyway",
            field="anyway",
        )
    await ctx.db.execute("insert into month_closings values ($1, $2)", month, ctx.now)
    await tx.emit(Kind.MONTH_CLOSED, month=given.month)
    issued, totals = await issue_due(await accounting_for(ctx)), await _totals(ctx.db, month)
    return ClosedMonth(month=given.month, loose_ends=len(loose_ends), invoices_issued=len(issued), totals=totals)


async def _unbilled(db: Db, month: date, site_ids: list[int] | None = None) -> list[Row]:
    """Up to the end of a month. One of a closed month is `passed_over`, unless it has arrived since."""
    return await db.fetch(
        f"""select {COST_SQL}, s.userid as token, c.ocpp_id as charger, s.awaits_events,
                   array(select unnest(s.flags) except select unnest(s.approved_flags) order by 1) as flags,
                   num_nonnulls(s.peer_id, s.driver_id) > 0 as has_payer,
                   last_day < $1 and s.bill_id is null
                   and (s.end_received_at <= (select max(closed_at) from month_closings)) is true as passed_over
            from sessions s join chargers c on c.id = s.charger_id left join sites site on site.id = s.site_id,
                 cast(s.ended_at at time zone coalesce(site.timezone, $3) as date) last_day
            where (s.bill_id is null or {HELD_SQL}) and s.review is distinct from 'void' and not {FREE_SQL}
              and last_day < $2 and ($4::bigint[] is null or s.site_id = any($4))
            order by s.id""",
        await first_open_month(db),
        month_after(month),
        (await books_zone(db)).key,
        site_ids,
    )


async def _problems(db: Db, unbilled: list[Row]) -> list[UnbilledSession]:
    priced = await costs(db, [session for session in unbilled if session["has_payer"] and not session["flags"]])
    found = []
    for session in unbilled:
        if session["flags"]:
            problem, detail = "flagged", ", ".join(session["flags"])
        elif session["awaits_events"]:
            problem, detail = "incomplete", "the charger may have more of its messages"
        elif not session["energy_wh"]:
            continue
        elif not session["has_payer"]:
            problem, detail = "no-driver", "its token had no driver"
        elif isinstance(cause := priced.get(session["id"]), Unpriced):
            problem, detail = "unpriced", str(cause)
        else:
            continue
        found.append(UnbilledSession(**session, session=session["id"], problem=problem, detail=detail))
    return found


async def _totals(db: Db, only: date | None) -> list[MonthTotal]:
    rows = await db.fetch(
        """select to_char(month, 'YYYY-MM') as month, case when month < $2 then 'closed' else 'open' end as state,
                  currency, sum(gross * (driver_id is not null)::int) as drivers_gross,
                  sum(gross * (peer_id is not null and direction = 'sent')::int) as peers_gross,
                  sum(gross * (direction = 'received')::int) as cost_gross
           from bills where $1::date is null or month = $1 group by 1, 2, 3 order by 1 desc, 3""",
        only,
        await first_open_month(db),
    )
    return [MonthTotal(**row) for row in rows]
