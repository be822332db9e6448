"""`csms driver status`, `charges`, `statements` and `payments`: how things stand with one driver."""

from datetime import datetime
from typing import Literal

from pydantic import Field

from csms.accounts.drivers import OneDriver, find_driver
from csms.authorization.driver_links import MAX_AGE
from csms.authorization.tokens.holders import is_due_a_token, why_cannot_charge
from csms.billing.admin.statements import StatementLine, statement_line, statement_rows
from csms.billing.roaming_sessions import unbilled_sql
from csms.billing.views import PASSED_ON_SQL, bill_rows
from csms.common.messages import Message
from csms.common.money import as_price
from csms.driver_portal.away import BILLED_SQL, state_of_away
from csms.notifications.mail import Mailer
from csms.operations.declare import Context, Output, Role, operation
from csms.operations.fields import Money, Number, Worded
from csms.sessions.views import session_views

_EXAMPLE = '"Flat 12"'


class LatestOfDriver(OneDriver):
    """A driver, and how much of their history to show."""

    limit: int = Field(24, ge=1, le=1000, description="Show at most this many.")


class DriverStatus(Output):
    """Whether a driver can charge, and how they get into their page."""

    driver: str
    cannot_charge: Worded | None = Field(description="Why neither their page nor a card can start a charger, if so.")
    page: Literal["new", "open", "revoked"] = Field(description="It is new until they get a link or sign in.")
    link_made_at: datetime | None = Field(description="When their personal link was made, if they have one.")
    devices: int = Field(description="How many devices are signed in.")
    last_used_at: datetime | None = Field(description="When one of those last opened the page.")
    can_sign_in_by_email: bool
    has_mail_server: bool


class DriverCharge(Output):
    """One charge of a driver, with us or with a peer. Of one at a peer, little is known until its bill comes."""

    started_at: datetime
    state: Literal["active", "in-review", "void", "awaiting-bill", "ended"]
    peer: str | None = None
    charger: str | None = None
    energy_wh: Number | None = None
    cost: Money | None = Field(None, description="The cost with VAT.")
    currency: str | None = None
    session: int | None = None
    bill: int | None = None


class RecordedPayment(Output):
    """A driver's payment, refund or write-off."""

    paid_at: datetime
    amount: Money = Field(description="It is negative for a refund.")
    currency: str
    write_off: bool
    reference: str


@operation("driver status", "GET /drivers/{name}/status", Role.VIEWER, example=_EXAMPLE)
async def driver_status(ctx: Context, named: OneDriver) -> DriverStatus:
    """Show whether a driver can charge, and whether they have a link or are signed in."""
    driver, has_server = await find_driver(ctx, named.name), ctx.part(Mailer).is_set_up
    query = """select d.page, l.made_at as link_made_at, s.*
               from drivers d left join driver_links l on l.driver_id = d.id,
               (select count(*) as devices, max(used_at) as last_used_at
                from driver_sign_ins where driver_id = $1 and used_at > $2) s where d.id = $1"""
    (row,) = await ctx.db.fetch(query, driver.id, ctx.now - MAX_AGE)
    by_email = has_server and bool(driver.email) and row["page"] != "revoked"
    reason = await why_cannot_charge(ctx.db, driver.id, ctx.now)
    if by_email and reason == Message("driver-has-no-token") and await is_due_a_token(ctx.db, driver.id, ctx.now):
        reason = Message("driver-must-sign-in")
    return DriverStatus(
        **row,
        driver=driver.name,
        cannot_charge=reason,
        can_sign_in_by_email=by_email,
        has_mail_server=has_server,
    )


@operation("driver charges", "GET /drivers/{name}/charges", Role.VIEWER, example=_EXAMPLE)
async def list_driver_charges(ctx: Context, query: LatestOfDriver) -> list[DriverCharge]:
    """List a driver's latest charges, with us and with peers, newest first."""
    driver_id, charges = (await find_driver(ctx, query.name)).id, []
    for session in await session_views(ctx.db, "s.driver_id = $1", driver_id, limit=query.limit):
        ended = "void" if session.review == "void" else "in-review" if session.flags else "ended"
        state = ended if session.ended_at else "active"
        charges.append(DriverCharge(**dict(session) | {"state": state, "session": session.id}))
    for bill in await bill_rows(ctx.db, f"{PASSED_ON_SQL} order by b.id desc limit $2", driver_id, query.limit):
        charges.append(DriverCharge(**bill, state="ended", cost=bill["gross"], bill=bill["id"]))
    # Unless a peer reports by itself, it tells us how a charge goes only if the driver has started it from their page.
    unbilled = f"""select a.created_at as started_at, p.provider_id as peer, c.cpid as charger, c.progress, c.heard_at,
                          false as reported
                   from authorizations a join peers p on p.id = a.peer_id
                   left join away_charges c on (c.driver_id, c.peer_id, c.authid) = (a.driver_id, a.peer_id, a.authid)
                   where a.driver_id = $1 and {unbilled_sql("$2")} and c.progress is distinct from 'not-started'
                     and c.reported is not true
                   order by a.id desc limit $3"""
    for row in await ctx.db.fetch(unbilled, driver_id, ctx.now, query.limit):
        is_charging = state_of_away(row, ctx.now) == "charging"
        charges.append(DriverCharge(**row, state="active" if is_charging else "awaiting-bill"))
    reported = f"""select a.*, p.provider_id as peer, a.cpid as charger
                   from away_charges a join peers p on p.id = a.peer_id
                   where a.driver_id = $1 and a.reported and a.heard_at > $2::timestamptz - interval '3 days'
                     and coalesce(a.progress = 'charging' or a.energy_wh > 0, a.progress is null) and not {BILLED_SQL}
                   order by a.id desc limit $3"""
    for row in await ctx.db.fetch(reported, driver_id, ctx.now, query.limit):
        state = "active" if state_of_away(row, ctx.now) == "charging" else "awaiting-bill"
        charges.append(DriverCharge(**{**row, "cost": row["cost"] if row["cost_has_vat"] else None}, state=state))
    return sorted(charges, key=lambda charge: charge.started_at, reverse=True)[: query.limit]


@operation(
    "driver statements",
    "GET /drivers/{name}/statements",
    Role.VIEWER,
    example=_EXAMPLE,
    columns=["month", "sessions", "kwh", "gross", "currency", "fees", "rounding", "paid", "owes"],
)
async def list_driver_statements(ctx: Context, query: LatestOfDriver) -> list[StatementLine]:
    """List a driver's statements for their latest months, newest first."""
    driver_id = (await find_driver(ctx, query.name)).id
    latest = "select distinct month from ledger_entries where driver_id = $1 order by 1 desc limit $2"
    months = await ctx.db.fetch(latest, driver_id, query.limit)
    return [statement_line(row) for (month,) in months for row in await statement_rows(ctx.db, month, driver_id)]


@operation("driver payments", "GET /drivers/{name}/payments", Role.FINANCE, example=_EXAMPLE)
async def list_driver_payments(ctx: Context, query: LatestOfDriver) -> list[RecordedPayment]:
    """List a driver's latest payments, refunds and write-offs, newest first."""
    latest = "select * from payments where driver_id = $1 order by paid_at desc, id desc limit $2"
    rows = await ctx.db.fetch(latest, (await find_driver(ctx, query.name)).id, query.limit)
    return [RecordedPayment(**{**row, "amount": as_price(row["amount"], row["currency"])}) for row in rows]
