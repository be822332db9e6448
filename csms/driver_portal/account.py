"""A driver's own account: their usual need, cards, history and statements."""

from datetime import datetime, time

from pydantic import Field

from csms.accounts.ledger import DriverBalance, driver_balances
from csms.accounts.peers import peer_name_sql
from csms.authorization.admin.tokens import Card, OneToken, show_card
from csms.authorization.tokens.local import tokens_held_by
from csms.billing.admin.bills import OneBill
from csms.billing.admin.printing import StatementsToPrint, print_statements
from csms.billing.admin.statements import StatementLine
from csms.billing.documents.language import InLanguage
from csms.billing.peer_bills.originals import signed_bills, signed_file_of_bill
from csms.billing.views import PASSED_ON_SQL, bill_rows
from csms.common.errors import NotFound
from csms.driver_portal.admin.overview import LatestOfDriver, list_driver_statements
from csms.notifications.admin.email import DriverNotices, DriverNoticesChoice, driver_notices
from csms.notifications.driver_mail import wants_notices
from csms.operations.declare import Context, Download, Input, NoInput, Output, Role, operation
from csms.operations.fields import Money, Number
from csms.sessions.admin import OneSession
from csms.sessions.signed.transparency import signed_file
from csms.sessions.views import session_views
from csms.tariffs.date_fields import Month

_MAX_CHARGES, _MAX_MONTHS = 100, 24
# A record names the card, so one that a correction has moved to another driver is not theirs to see.
_OWN_SIGNED = """select id from sessions s where driver_id = $1 and id = any($2) and signed_values <> '{}' and (
                     presented_token = '' or token_id in (select token_id from token_holders where driver_id = $1))"""


class MyAccount(Output):
    """A driver's usual need, email and balances."""

    kwh: Number | None
    by: time | None
    email: str | None
    wants_notices: bool
    overdue: bool = Field(description="Whether an unpaid invoice keeps me from charging.")
    paid_by: str | None
    employer_email: str | None
    balances: list[DriverBalance]
    contract_ids: dict[str, str] = Field(description="What other networks know each of my cards by.")


class MyCharge(Output):
    """A charging session that has ended, with us or with a peer."""

    provider: str | None = Field(description="The name of the peer at whose charger it was.")
    charger: str
    connector: int | None = Field(description="At a peer's charger, we know it only if a phone started the charge.")
    started_at: datetime
    ended_at: datetime
    energy_wh: Number
    cost: Money | None
    currency: str | None
    in_review: bool = False
    signed_session: int | None = Field(None, description="The id of the charging session, if it has signed readings.")
    signed_bill: int | None = Field(None, description="The id of the bill, if a peer has sent signed readings for it.")


class MyWish(Input):
    """Says whether a driver wants email notices."""

    wanted: bool = Field(description="Whether I want email notices.")


class MyMonth(InLanguage):
    """Names the month of a statement."""

    month: Month = Field(description="The month, such as 2026-11.")


@operation("my account", "GET /me", Role.DRIVER)
async def my_account(ctx: Context, _: NoInput) -> MyAccount:
    """Show what I usually need, and what I owe."""
    query = """select d.email, n.energy_wh / 1000 as kwh, n.by_time as by, d.employer_email,
                      (select name from drivers where id = d.payer_id) as paid_by,
                      (select bool_or(overdue) from drivers where id in (d.id, d.payer_id)) as overdue
               from drivers d left join driver_needs n on n.driver_id = d.id where d.id = $1"""
    (row,) = await ctx.db.fetch(query, ctx.principal.id)
    wanted, balances = await wants_notices(ctx.db, ctx.principal.id), await driver_balances(ctx.db, ctx.principal.id)
    query = "select uid, contract_id(id) from tokens where uid = any($1) and contract_id(id) is not null"
    contract_ids = {card[0]: card[1] for card in await ctx.db.fetch(query, await _usable_tokens(ctx))}
    return MyAccount(**row, wants_notices=wanted, balances=balances, contract_ids=contract_ids)


@operation("my notices", "PATCH /me/notices", Role.DRIVER)
async def my_notices(ctx: Context, wish: MyWish) -> DriverNotices:
    """Say whether I want an email when my car waits, charges again or is done."""
    return await driver_notices.function(ctx, DriverNoticesChoice(name=ctx.principal.name, wanted=wish.wanted))


@operation("my cards", "GET /me/cards", Role.DRIVER)
async def my_cards(ctx: Context, _: NoInput) -> list[Card]:
    """List my cards as Service tokens."""
    return [await show_card.function(ctx, OneToken(id=uid)) for uid in await _usable_tokens(ctx)]


@operation("my history", "GET /me/history", Role.DRIVER)
async def my_history(ctx: Context, _: NoInput) -> list[MyCharge]:
    """List my latest charges, with us and with peers."""
    ended = "s.driver_id = $1 and s.ended_at is not null and s.review is distinct from 'void'"
    here = await session_views(ctx.db, ended, ctx.principal.id, limit=_MAX_CHARGES)
    away = await bill_rows(ctx.db, f"{PASSED_ON_SQL} order by b.id desc limit $2", ctx.principal.id, _MAX_CHARGES)
    signed = {session_id for (session_id,) in await ctx.db.fetch(_OWN_SIGNED, ctx.principal.id, [s.id for s in here])}
    charges = [
        MyCharge(**dict(s), in_review=bool(s.flags), signed_session=s.id if s.id in signed else None) for s in here
    ]
    query = f"""select b.id, {peer_name_sql("p")} as provider, given.evse_number as connector
                from bills b join bills theirs on theirs.id = b.passes_on_id join peers p on p.id = theirs.peer_id
                left join authorizations given on given.id = theirs.authorization_id where b.id = any($1)"""
    places = {row["id"]: row for row in await ctx.db.fetch(query, [bill["id"] for bill in away])}
    signed = await signed_bills(ctx.db, ctx.principal.id, [*places])
    charges += [
        MyCharge(**{**bill, **places[key]}, cost=bill["gross"], signed_bill=key if key in signed else None)
        for bill in away
        for key in [bill["id"]]
    ]
    return sorted(charges, key=lambda charge: charge.started_at, reverse=True)[:_MAX_CHARGES]


@operation("my signed", "GET /me/history/{id}/signed", Role.DRIVER)
async def my_signed(ctx: Context, one: OneSession) -> Download:
    """Download the signed readings of a charging session, for the Transparenzsoftware."""
    if not await ctx.db.fetchval(_OWN_SIGNED, ctx.principal.id, [one.id]):
        raise NotFound("no-signed-readings", id=one.id)
    return await signed_file(ctx.db, one.id)  # a PIN in it is the one that they typed


@operation("my signed-away", "GET /me/bills/{id}/signed", Role.DRIVER)
async def my_signed_away(ctx: Context, one: OneBill) -> Download:
    """Download the signed readings of a charging session, for the Transparenzsoftware."""
    return await signed_file_of_bill(ctx.db, ctx.principal.id, one.id)


@operation("my statements", "GET /me/statements", Role.DRIVER)
async def my_statements(ctx: Context, _: NoInput) -> list[StatementLine]:
    """List my latest statements."""
    return await list_driver_statements.function(ctx, LatestOfDriver(name=ctx.principal.name, limit=_MAX_MONTHS))


@operation("my print", "GET /me/statements/{month}", Role.DRIVER)
async def print_mine(ctx: Context, one: MyMonth) -> Download:
    """Show one of my statements as a page to print."""
    return await print_statements.function(ctx, StatementsToPrint(**dict(one), driver=ctx.principal.name))


async def _usable_tokens(ctx: Context) -> list[str]:
    """Return the caller's cards that are in force. Whether one is accepted is decided when it is used."""
    return [
        token["uid"]
        for token in await tokens_held_by(ctx.db, ctx.principal.id, ctx.now)
        if token["kind"] != "vehicle" and token["state"] == "active" and (token["valid_until"] or ctx.now) >= ctx.now
    ]
