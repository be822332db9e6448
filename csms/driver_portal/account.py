"""A driver's own account: their usual need, cards, history and statements."""

from datetime import datetime, time

from pydantic import Field

from csms.accounts.ledger import DriverBalance, driver_balances
from csms.authorization.admin.tokens import Card, OneToken, show_card
from csms.authorization.driver_links import held_by
from csms.billing.admin.printing import print_statements
from csms.billing.admin.statements import StatementLine, StatementQuery, statement_line, statement_rows
from csms.billing.views import bill_rows
from csms.notifications.admin.email import DriverNotices, Wish, driver_notices
from csms.notifications.driver_mail import wish_of
from csms.operations.context import Context
from csms.operations.declare import Download, Input, NoInput, Output, operation
from csms.operations.fields import Money, Number
from csms.operations.principal import Role
from csms.sessions.views import session_views
from csms.tariffs.date_fields import Month

_MAX_CHARGES, _MAX_MONTHS = 100, 24


class MyAccount(Output):
    kwh: Number | None
    by: time | None
    email: str | None
    wants_notices: bool
    balances: list[DriverBalance]
    cards: list[str] = Field(description="Those that are in force.")


class MyCharge(Output):
    provider: str | None = Field(description="The peer at whose charger it was.")
    charger: str
    started_at: datetime
    ended_at: datetime
    energy_wh: Number
    cost: Money | None
    currency: str | None
    in_review: bool = False


class MyWish(Input):
    wanted: bool = Field(description="Whether I want them.")


class MyMonth(Input):
    month: Month = Field(description="Such as 2026-11.")


@operation("my account", "GET /me", Role.DRIVER)
async def my_account(ctx: Context, _: NoInput) -> MyAccount:
    """Show what I usually need, what I owe, and my cards."""
    (row,) = await ctx.db.fetch(
        """select d.email, n.energy_wh / 1000 as kwh, n.by_time as by
           from drivers d left join driver_needs n on n.driver_id = d.id where d.id = $1""",
        ctx.principal.id,
    )
    return MyAccount(
        **row,
        wants_notices=await wish_of(ctx.db, ctx.principal.id),
        balances=await driver_balances(ctx.db, ctx.principal.id),
        cards=await usable_tokens(ctx),
    )


@operation("my notices", "PATCH /me/notices", Role.DRIVER)
async def my_notices(ctx: Context, wish: MyWish) -> DriverNotices:
    """Ask for email when my car waits, charges again or is done; or stop it."""
    saved: DriverNotices = await driver_notices.function(ctx, Wish(name=ctx.principal.name, wanted=wish.wanted))
    return saved


@operation("my cards", "GET /me/cards", Role.DRIVER)
async def my_cards(ctx: Context, _: NoInput) -> list[Card]:
    """List my cards as Service tokens."""
    return [await show_card.function(ctx, OneToken(id=uid)) for uid in await usable_tokens(ctx)]


@operation("my history", "GET /me/history", Role.DRIVER)
async def my_history(ctx: Context, _: NoInput) -> list[MyCharge]:
    """List my latest charges, with us and with peers."""
    here = await session_views(
        ctx.db,
        "s.driver_id = $1 and s.ended_at is not null and s.review is distinct from 'void'",
        ctx.principal.id,
        limit=_MAX_CHARGES,
    )
    away = await bill_rows(
        ctx.db,
        """b.driver_id = $1 and b.passes_on_id is not null and b.credits_id is null and credit.id is null
           order by b.id desc limit $2""",
        ctx.principal.id,
        _MAX_CHARGES,
    )
    charges = [MyCharge(**dict(session), in_review=bool(session.flags)) for session in here]
    charges += [MyCharge(**bill, provider=bill["peer"], cost=bill["gross"]) for bill in away]
    return sorted(charges, key=lambda charge: charge.started_at, reverse=True)[:_MAX_CHARGES]


@operation("my statements", "GET /me/statements", Role.DRIVER)
async def my_statements(ctx: Context, _: NoInput) -> list[StatementLine]:
    """List my latest statements."""
    months = await ctx.db.fetch(
        "select distinct month from ledger_entries where driver_id = $1 order by 1 desc limit $2",
        ctx.principal.id,
        _MAX_MONTHS,
    )
    return [statement_line(row) for (month,) in months for row in await statement_rows(ctx.db, month, ctx.principal.id)]


@operation("my print", "GET /me/statements/{month}", Role.DRIVER)
async def print_mine(ctx: Context, one: MyMonth) -> Download:
    """Show one of my statements as a page to print."""
    page: Download = await print_statements.function(ctx, StatementQuery(month=one.month, driver=ctx.principal.name))
    return page


async def usable_tokens(ctx: Context) -> list[str]:
    """Those worth offering. Whether one is accepted is decided when it is used."""
    return [
        token["uid"]
        for token in await held_by(ctx.db, ctx.principal.id, ctx.now)
        if token["kind"] != "vehicle" and token["state"] == "active" and (token["valid_until"] or ctx.now) >= ctx.now
    ]
