"""`csms session reprice`: pricing many charging sessions again."""

from pydantic import Field

from csms.authorization.tokens.local import holder_sql
from csms.billing.session_billing import bill_sessions, choose_tariffs_again
from csms.billing.transaction import accounting_for
from csms.common.errors import Conflict, Invalid
from csms.db.isolation.connections import across_owners
from csms.fleet.lookup import find_place
from csms.operations.declare import Context, Input, Output, Role, operation
from csms.operations.fields import Money, Name
from csms.sessions.flags import HELD_SQL
from csms.tariffs.date_fields import Day
from csms.tariffs.versions import groups_sql

_MAX_REPRICED = 20_000


class Repricing(Input):
    """Which charging sessions to price again."""

    first: Day = Field(alias="from", description="Take the sessions that ended on this day or later, in site time.")
    last: Day = Field(alias="to", description="Take the sessions that ended on this day or earlier.")
    site: Name | None = Field(None, description="Take only the sessions at this site.")
    present_groups: bool = Field(
        False, description="Use the groups that drivers are in now, not those when they charged."
    )
    dry_run: bool = Field(False, description="Show what would change, and change nothing.")


class PriceChange(Output):
    """What one charging session cost before, and costs now."""

    session: int
    cost_before: Money | None
    cost: Money | None
    currency: str


class RepricingResult(Output):
    """What pricing again has changed."""

    sessions: int
    in_closed_months: int = Field(description="How many were left as they are, since their month is closed.")
    held: int = Field(description="How many wait for review, and keep the bills that they have.")
    dry_run: bool
    changes: list[PriceChange]


@operation("session reprice", "POST /repricings", Role.FINANCE, example="--from 2026-11-01 --to 2026-11-30 --dry-run")
async def reprice(ctx: Context, given: Repricing) -> RepricingResult:
    """Price charging sessions again, after a tariff was wrong or missing.

    Correct the tariff first, from the day on which it was wrong. Bills in closed months stay as they
    are, and so does a tariff that was given in a correction. A session whose token had no driver gets its first driver.
    """
    if given.last < given.first:
        raise Invalid("reprice-ends-before-start", field="to")
    tx = await accounting_for(ctx)
    site_id = (await find_place(ctx.db, given.site)).site_id if given.site else None
    query = """select s.id, coalesce(b.month < first_open_month(b.owner_id), false) as closed
           from sessions s left join sites site on site.id = s.site_id left join bills b on b.id = s.bill_id
           where (coalesce(s.ended_at, s.started_at) at time zone coalesce(site.timezone, $4))::date between $1 and $2
             and ($3::bigint is null or s.site_id = $3) and s.owner_id = coalesce($5, s.owner_id) order by s.id"""
    async with across_owners(ctx.db) as db:  # a guest's bill is in the provider's books
        rows = await db.fetch(query, given.first, given.last, site_id, tx.zone.key, ctx.owner_id)
    ids = [row["id"] for row in rows if not row["closed"]]
    if len(ids) > _MAX_REPRICED:
        raise Conflict("too-many-to-reprice", sessions=len(ids), limit=_MAX_REPRICED)
    await ctx.db.execute(
        f"""update sessions s set driver_id = {holder_sql("s.token_id", "s.started_at")}
            where id = any($1) and driver_id is null and token_id is not null""",
        ids,
    )
    if given.present_groups:
        await ctx.db.execute(f"update sessions s set group_ids = {groups_sql('s.driver_id')} where id = any($1)", ids)
    await choose_tariffs_again(ctx.db, ids)
    changes = [
        PriceChange(
            session=session_id,
            cost_before=old.amount if old else None,
            cost=new.amount if new else None,
            currency=next(bill.currency for bill in (new, old) if bill),
        )
        for session_id, old, new in await bill_sessions(tx, ids)
    ]
    held = await ctx.db.fetchval(f"select count(*) from sessions s where id = any($1) and {HELD_SQL}", ids)
    ctx.dry_run = given.dry_run
    return RepricingResult(
        sessions=len(ids), in_closed_months=len(rows) - len(ids), held=held, dry_run=given.dry_run, changes=changes
    )
