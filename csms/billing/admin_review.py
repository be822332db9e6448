"""`csms session approve`, `correct`, `void` and `reprice`: what a person decides about a bill."""

from decimal import Decimal
from typing import Annotated
from zoneinfo import ZoneInfo

from pydantic import Field

from csms.access.tokens import holder_sql
from csms.accounts.drivers import find_driver
from csms.billing.books import Books, books_for
from csms.billing.rebilling import bill_sessions
from csms.errors import Conflict, Invalid, NotFound
from csms.fleet.lookup import find_place
from csms.operations.context import Context
from csms.operations.declare import Input, Output, operation
from csms.operations.fields import DecimalComma, Money, Name, Note, Unaudited
from csms.operations.keys import Role
from csms.operations.scope import SESSION, Within
from csms.sessions.admin import OneSession, find_session
from csms.sessions.views import SessionView
from csms.store.database import Row
from csms.tariffs.moments import Day, Moment, placed
from csms.tariffs.versions import applying_sql, find_tariff, version_sql

_MOST_REPRICED = 20_000


class Review(OneSession):
    note: Annotated[Note | None, Unaudited] = Field(None, description="Why, for whoever looks later.")


class Correction(Review):
    kwh: Annotated[Decimal, Field(ge=0, le=100_000, decimal_places=6), DecimalComma] | None = Field(
        None, description="The energy. It counts as drawn evenly, with no idling."
    )
    start: Moment | None = Field(None, description="When it began, in site time.")
    end: Moment | None = Field(None, description="When it ended, in site time.")
    driver: Annotated[Name | None, Unaudited] = Field(None, description="Who is billed.")
    tariff: Name | None = Field(None, description="The tariff, in its version at the start.")


class Repricing(Input):
    first: Day = Field(alias="from", description="The first day, in site time, on which they ended.")
    last: Day = Field(alias="to", description="The last such day.")
    site: Name | None = Field(None, description="Only this site's.")
    dry_run: bool = Field(False, description="Show what would change, and change nothing.")


class PriceChange(Output):
    session: int
    cost_before: Money | None
    cost: Money | None
    currency: str


class Repriced(Output):
    sessions: int
    in_closed_months: int = Field(description="They were left as they are.")
    dry_run: bool
    changes: list[PriceChange]


@operation("session approve", "POST /sessions/{id}/approve", Role.FINANCE, example="17", scope=Within(id=SESSION))
async def approve(ctx: Context, review: Review) -> SessionView:
    """Bill a flagged or a void charging session as it stands."""
    books = await books_for(ctx)
    session = await _ended(books, review.id)
    if not (session["flags"] or session["review"] == "void"):
        raise Conflict(f"the charging session {review.id} has no flag to approve")
    return await _decide(ctx, books, review, "corrected" if session["review"] == "corrected" else "approved")


@operation(
    "session void",
    "POST /sessions/{id}/void",
    Role.FINANCE,
    example='17 --note "faulty meter"',
    scope=Within(id=SESSION),
)
async def void(ctx: Context, review: Review) -> SessionView:
    """Bill nobody for a charging session. A bill that it has is credited."""
    books = await books_for(ctx)
    await _ended(books, review.id)
    return await _decide(ctx, books, review, "void")


@operation("session correct", "POST /sessions/{id}/correct", Role.FINANCE, example="17 --kwh 12.4")
async def correct(ctx: Context, given: Correction) -> SessionView:
    """Correct a charging session and bill it. A bill that it has is credited. Its readings stay as they came."""
    if not given.model_dump(exclude={"id", "note"}, exclude_none=True):
        raise Invalid("give --kwh, --start, --end, --driver or --tariff; or see csms session approve")
    books = await books_for(ctx)
    session = await _ended(books, given.id)
    zone = ZoneInfo(session["timezone"]) if session["timezone"] else books.zone
    start, end = (placed(text, zone) if text else None for text in (given.start, given.end))
    if (start or end) and not (start or session["started_at"]) <= (end or session["ended_at"]) <= ctx.now:
        raise Invalid("it must end after it began, and not in the future", field="end" if end else "start")
    await ctx.db.execute(
        """update sessions set corrected_wh = coalesce($2, corrected_wh), energy_wh = coalesce($2, energy_wh),
               corrected_start = coalesce($3, corrected_start), started_at = coalesce($3, started_at),
               corrected_end = coalesce($4, corrected_end), ended_at = coalesce($4, ended_at),
               driver_id = coalesce($5, driver_id), peer_id = case when $5 is null then peer_id end
           where id = $1""",
        given.id,
        None if given.kwh is None else given.kwh * 1000,
        start,
        end,
        (await find_driver(ctx, given.driver)).id if given.driver else None,
    )
    if given.tariff or given.driver or start:
        version_id = await ctx.db.fetchval(
            f"""update sessions s set tariff_version_id = case when $2::bigint is null
                    then {applying_sql("s", "s.started_at")} else {version_sql("$2", "s.started_at")} end
                where id = $1 returning tariff_version_id""",
            given.id,
            await find_tariff(ctx.db, given.tariff) if given.tariff else None,
        )
        if given.tariff and version_id is None:
            raise Conflict(f"the tariff {given.tariff} has no version for the start of the charging session")
    return await _decide(ctx, books, given, "corrected")


@operation("session reprice", "POST /repricings", Role.FINANCE, example="--from 2026-11-01 --to 2026-11-30 --dry-run")
async def reprice(ctx: Context, given: Repricing) -> Repriced:
    """Price charging sessions again, after a wrong or missing tariff. A token's first driver is filled in too.

    Mend the tariff first, with the --from of `tariff set` or `tariff assign`. Bills in closed months are left.
    """
    if given.last < given.first:
        raise Invalid("is before --from", field="to")
    books = await books_for(ctx)
    rows = await ctx.db.fetch(
        """select s.id, coalesce(b.month < $5, false) as closed
           from sessions s left join sites site on site.id = s.site_id left join bills b on b.id = s.bill_id
           where (coalesce(s.ended_at, s.started_at) at time zone coalesce(site.timezone, $4))::date between $1 and $2
             and ($3::bigint is null or s.site_id = $3) order by s.id""",
        given.first,
        given.last,
        (await find_place(ctx.db, given.site)).site_id if given.site else None,
        books.zone.key,
        books.first_open,
    )
    ids = [row["id"] for row in rows if not row["closed"]]
    if len(ids) > _MOST_REPRICED:
        raise Conflict(f"that is {len(ids):,} charging sessions; take fewer days, for {_MOST_REPRICED:,} at most")
    await ctx.db.execute(
        f"""update sessions s set driver_id = {holder_sql("s.token_id", "s.started_at")}
            where id = any($1) and driver_id is null and token_id is not null""",
        ids,
    )
    await ctx.db.execute(
        f"update sessions s set tariff_version_id = {applying_sql('s', 's.started_at')} where id = any($1)", ids
    )
    changes = [
        PriceChange(
            session=session_id,
            cost_before=old.amount if old else None,
            cost=new.amount if new else None,
            currency=next(bill.currency for bill in (new, old) if bill),
        )
        for session_id, old, new in await bill_sessions(books, ids)
    ]
    ctx.dry_run = given.dry_run
    return Repriced(sessions=len(ids), in_closed_months=len(rows) - len(ids), dry_run=given.dry_run, changes=changes)


async def record_review(books: Books, session_ids: list[int], review: str, note: str | None) -> None:
    await books.db.execute(
        """update sessions set review = $2, approved_flags = flags, review_note = coalesce($3, review_note),
                               awaits_events = false where id = any($1)""",
        session_ids,
        review,
        note,
    )
    await bill_sessions(books, session_ids)


async def _decide(ctx: Context, books: Books, given: Review, review: str) -> SessionView:
    await record_review(books, [given.id], review, given.note)
    session = await find_session(ctx, given.id)
    if review != "void" and session.cost is not None and session.bill is None:
        raise Conflict(f"there is nobody to bill; see csms session correct {given.id} --driver, or csms session void")
    return session


async def _ended(books: Books, session_id: int) -> Row:
    session = await books.db.fetchrow(
        "select *, (select timezone from sites where id = site_id) from sessions where id = $1 for update", session_id
    )
    if session is None:
        raise NotFound(f"there is no charging session {session_id}; see csms session list")
    if session["ended_at"] is None:
        raise Conflict(f"the charging session {session_id} is still running")
    return session
