"""`csms session approve`, `correct` and `void`: what a person decides about a bill."""

from decimal import Decimal
from typing import Annotated
from zoneinfo import ZoneInfo

from pydantic import Field

from csms.accounts.drivers import find_driver
from csms.billing.session_billing import bill_sessions, choose_tariffs_again, record_review
from csms.billing.transaction import AccountingTransaction, accounting_for
from csms.common.errors import Conflict, Invalid, NotFound
from csms.db.pool import Row
from csms.operations.declare import Context, Role, operation
from csms.operations.fields import DecimalComma, Name, Note, Text, Unaudited
from csms.operations.scope import SESSION, SiteScoped
from csms.sessions.admin import OneSession, find_session
from csms.sessions.energy.model import max_wh
from csms.sessions.energy.readings import RATED_WATTS_SQL
from csms.sessions.flags import SETTLED_BY_BOTH_TIMES, SETTLED_BY_END, SETTLED_BY_ENERGY, SETTLED_BY_START, Flag
from csms.sessions.views import SessionView
from csms.tariffs.date_fields import DayOrTime, to_utc
from csms.tariffs.versions import find_tariff

_FILLS_ANY_CAR_KWH = 200
_SCOPE = SiteScoped(id=SESSION)


class SessionReview(OneSession):
    """A charging session that a person has looked at."""

    note: Annotated[Note | None, Unaudited] = Field(None, description="Your reason, for whoever looks later.")


class SessionCorrection(SessionReview):
    """Corrections to a charging session. What is left out stays as it is."""

    kwh: Annotated[Decimal, Field(ge=0, le=100_000, decimal_places=6), DecimalComma] | None = Field(
        None, description="The energy in kWh. It counts as drawn evenly over the session, with no idle time."
    )
    start: DayOrTime | None = Field(None, description="When it began, in site time.")
    end: DayOrTime | None = Field(None, description="When it ended, in site time.")
    driver: Annotated[Name | None, Unaudited] = Field(None, description="The driver to bill.")
    tariff: Text | None = Field(
        None, description="The tariff to use, as it was at the start. An empty value takes the assigned one."
    )
    anyway: bool = Field(False, description="Accept an energy that the charger cannot have delivered in that time.")
    dry_run: bool = Field(False, description="Show the new price, and change nothing.")

    @property
    def settled_flags(self) -> set[Flag]:
        """The flags that these corrections answer. The others still wait for review."""
        answers = [
            (self.kwh is not None, SETTLED_BY_ENERGY),
            (self.start, SETTLED_BY_START),
            (self.end, SETTLED_BY_END),
            (self.start and self.end, SETTLED_BY_BOTH_TIMES),
            (self.driver, {Flag.NOT_AUTHORIZED}),
        ]
        return {flag for is_given, flags in answers if is_given for flag in flags}


@operation("session approve", "POST /sessions/{id}/approve", Role.FINANCE, example="17", scope=_SCOPE)
async def approve(ctx: Context, review: SessionReview) -> SessionView:
    """Bill a charging session as it is, although it is flagged or void."""
    tx, session = await _lock_ended_session(ctx, review.id)
    if not (session["flags"] or session["review"] == "void"):
        raise Conflict("no-flag-to-approve", id=review.id)
    await record_review(tx, [review.id], "corrected" if session["review"] == "corrected" else "approved", review.note)
    return await _reviewed(ctx, review.id)


@operation("session void", "POST /sessions/{id}/void", Role.FINANCE, example='17 --note "faulty meter"', scope=_SCOPE)
async def void(ctx: Context, review: SessionReview) -> SessionView:
    """Bill nobody for a charging session. If it has a bill, that is credited."""
    tx, _ = await _lock_ended_session(ctx, review.id)
    await record_review(tx, [review.id], "void", review.note)
    return await find_session(ctx, review.id)


@operation(
    "session correct",
    "POST /sessions/{id}/correct",
    Role.FINANCE,
    example="17 --kwh 12.4",
    scope=SiteScoped(id=SESSION, closed=["driver", "tariff"]),
)
async def correct(ctx: Context, given: SessionCorrection) -> SessionView:
    """Correct the energy, times, driver or tariff of a charging session, and bill it.

    If it has a bill, that is credited. It is not billed while a flag that the correction does not answer still holds
    it. Its meter readings stay as they came.
    """
    if not given.model_dump(exclude={"id", "note", "anyway", "dry_run"}, exclude_none=True):
        raise Invalid("correction-is-empty")
    tx, session = await _lock_ended_session(ctx, given.id)
    zone = ZoneInfo(session["timezone"]) if session["timezone"] else tx.zone
    start, end = (to_utc(text, zone) if text else None for text in (given.start, given.end))
    if (start or end) and not (start or session["started_at"]) <= (end or session["ended_at"]) <= ctx.now:
        raise Invalid("corrected-times-impossible", field="end" if end else "start")
    if given.kwh and not given.anyway:
        possible_wh = max_wh(session["rated_watts"], start or session["started_at"], end or session["ended_at"])
        if given.kwh > max(_FILLS_ANY_CAR_KWH, possible_wh / 1000):
            raise Conflict("corrected-energy-impossible", field="kwh")
    await ctx.db.execute(
        """update sessions set corrected_wh = coalesce($2, corrected_wh), energy_wh = coalesce($2, energy_wh),
               corrected_start = coalesce($3, corrected_start), started_at = coalesce($3, started_at),
               corrected_end = coalesce($4, corrected_end), ended_at = coalesce($4, ended_at),
               driver_id = coalesce($5, driver_id), peer_id = case when $5 is null then peer_id end,
               group_ids = case when $5 is null or $5 = driver_id then group_ids end
           where id = $1""",
        given.id,
        None if given.kwh is None else given.kwh * 1000,
        start,
        end,
        (await find_driver(ctx, given.driver)).id if given.driver else None,
    )
    if given.tariff is not None:
        tariff_id = await find_tariff(ctx.db, given.tariff) if given.tariff else None
        await ctx.db.execute("update sessions set corrected_tariff_id = $2 where id = $1", given.id, tariff_id)
    if given.tariff is not None or given.driver or start:
        await choose_tariffs_again(ctx.db, [given.id])
        lacking = "select corrected_tariff_id is not null and tariff_version_id is null from sessions where id = $1"
        if await ctx.db.fetchval(lacking, given.id):
            raise Conflict("corrected-tariff-too-new")
    # Voiding approved every flag without anybody having judged them.
    kept = [] if session["review"] == "void" else session["approved_flags"]
    await ctx.db.execute(
        """update sessions set review = 'corrected', approved_flags = $2, review_note = coalesce($3, review_note),
                               awaits_events = awaits_events and not $4 where id = $1""",
        given.id,
        sorted({*kept, *given.settled_flags.intersection(session["flags"])}),
        given.note,
        given.kwh is not None,
    )
    await bill_sessions(tx, [given.id])
    corrected, ctx.dry_run = await _reviewed(ctx, given.id, awaits_events=session["awaits_events"]), given.dry_run
    return corrected.model_copy(update={"bill": session["bill_id"]}) if given.dry_run else corrected


async def _reviewed(ctx: Context, session_id: int, *, awaits_events: bool = False) -> SessionView:
    """Return the session after a review, or refuse the review if it has left a cost that nobody is billed for."""
    session = await find_session(ctx, session_id)
    if session.cost is not None and session.bill is None and not (session.flags or awaits_events):
        raise Conflict("nobody-to-bill", id=session_id)
    return session


async def _lock_ended_session(ctx: Context, session_id: int) -> tuple[AccountingTransaction, Row]:
    """Lock the accounts, and then a charging session that has ended."""
    tx = await accounting_for(ctx)
    session = await tx.db.fetchrow(
        f"""select s.*, {RATED_WATTS_SQL} as rated_watts, (select timezone from sites where id = s.site_id)
            from sessions s where id = $1 for update""",
        session_id,
    )
    if session is None:
        raise NotFound("no-such-session", id=session_id)
    if session["ended_at"] is None:
        raise Conflict("cannot-review-running-session", id=session_id)
    return tx, session
