"""`csms bill`, and what drivers pay."""

from datetime import datetime
from typing import Annotated

from pydantic import Field

from csms.access.decision import ACCESS_CHANGED
from csms.accounts.drivers import DriverAccount, Named, find_driver
from csms.accounts.ledger import driver_balances
from csms.accounts.peers import find_peer
from csms.billing.bills import Direction
from csms.billing.books import books_for
from csms.billing.transfers import Payment, TypedAmount, book_payment, payable
from csms.errors import Conflict, Invalid, NotFound
from csms.operations.context import Context
from csms.operations.declare import Input, Output, operation
from csms.operations.fields import Key, Money, Name, Number, Text, Unaudited
from csms.operations.keys import Role
from csms.operations.listing import ListQuery
from csms.operations.selection import Selection
from csms.store.database import Db, Row
from csms.tariffs.moments import Moment, Month, first_day, placed
from csms.tariffs.terms import CurrencyCode
from ispcp import BillLine


class BillQuery(ListQuery):
    month: Month | None = Field(None, description="Only this month's, such as 2026-11.")
    driver: Name | None = Field(None, description="Only this driver's.")
    peer: Name | None = Field(None, description="Only those to and from this peer.")
    session: Key | None = Field(None, description="Only this charging session's.")


class OneBill(Input):
    id: Key = Field(description="The bill's id, as `csms bill list` shows it.")


class BillView(Output):
    id: int
    billid: str = Field(description="What its sender calls it.")
    direction: Direction
    month: str
    driver: str | None
    peer: str | None = Field(description="On a driver's bill, the peer at whose charger they charged.")
    session: int | None
    token: str
    charger: str
    started_at: datetime
    ended_at: datetime
    energy_wh: Number
    net: Money
    vat: Money
    gross: Money
    currency: str
    credits: int | None = Field(description="The bill that this one cancels.")
    credited_by: int | None


class BillDetail(BillView):
    lines: list[BillLine]


class DriverPayment(Named):
    amount: TypedAmount = Field(description="Negative for a refund, or to undo a mistake.")
    currency: CurrencyCode | None = Field(None, description="By default the only one that is in use.")
    reference: Annotated[Text, Unaudited] = Field("", description="Such as the bank's reference.")
    on: Moment | None = Field(None, description="The day of the payment; by default today.")
    write_off: bool = Field(False, description="No money came: we give up this much of what they owe.")


@operation(
    "bill list",
    "GET /bills",
    Role.VIEWER,
    example='--month 2026-11 --driver "Flat 12"',
    columns=["id", "month", "ended_at", "driver", "peer", "charger", "energy_wh", "gross", "currency", "credits"],
)
async def list_bills(ctx: Context, query: BillQuery) -> list[BillView]:
    """List bills and credits, newest first. A search is for a driver, a peer, or the beginning of a billid."""
    chosen = Selection.newest_first(query, "b.id").where("b.session_id = {}", query.session)
    chosen.where("b.month = {}", first_day(query.month) if query.month else None)
    chosen.where("b.driver_id = {}", (await find_driver(ctx, query.driver)).id if query.driver else None)
    chosen.where("b.peer_id = {}", (await find_peer(ctx.db, query.peer)).id if query.peer else None)
    await chosen.searching_names(
        ctx.db, {"b.driver_id": "drivers.name", "b.peer_id": "peers.provider_id"}, beginning_of="b.billid"
    )
    rows = await bill_rows(ctx.db, chosen.sql, *chosen.values)
    return chosen.page([BillView(**row) for row in rows], lambda bill: bill.id)


@operation("bill show", "GET /bills/{id}", Role.VIEWER, example="17")
async def show_bill(ctx: Context, one: OneBill) -> BillDetail:
    """Show a bill with its lines."""
    for row in await bill_rows(ctx.db, "b.id = $1", one.id, lines=True):
        return BillDetail(**row)
    raise NotFound(f"there is no bill {one.id}; see csms bill list")


@operation("driver pay", "POST /drivers/{name}/pay", Role.FINANCE, example='"Flat 12" --amount 42.50')
async def record_driver_payment(ctx: Context, given: DriverPayment) -> DriverAccount:
    """Record a driver's payment or top-up. This moves no money."""
    books, driver = await books_for(ctx), await find_driver(ctx, given.name)
    owes = {each.currency: each.owes for each in await driver_balances(ctx.db, driver.id)}
    offered = await ctx.db.fetch("select distinct ocpi->>'currency' from tariff_versions")
    currency, *others = [given.currency] if given.currency else [*owes] or [row[0] for row in offered] or [""]
    if others or not currency:
        raise Invalid("is required, since there is not just one in use", field="currency")
    amount, paid_at = payable(given.amount, currency), placed(given.on, books.zone) if given.on else ctx.now
    if paid_at > ctx.now:
        raise Invalid("is in the future", field="on")
    if given.write_off and amount > max(owes.get(currency, 0), 0):
        raise Conflict(f"{given.name} owes less than {amount} {currency}")
    payment = Payment("received", amount, currency, paid_at, given.reference, write_off=given.write_off)
    await book_payment(books, payment, driver_id=driver.id)
    ctx.announce(ACCESS_CHANGED, None)
    return DriverAccount(**driver.model_dump(), balances=await driver_balances(ctx.db, driver.id))


async def bill_rows(db: Db, condition: str, *values: object, lines: bool = False) -> list[Row]:
    """The fields of a view of the bills `b`, and the time zone of their site."""
    lines_sql = ", coalesce(nullif(b.document->'lines', 'null'), '[]') as lines" if lines else ""
    return await db.fetch(
        f"""select b.id, b.billid, b.direction, to_char(b.month, 'YYYY-MM') as month, d.name as driver, b.driver_id,
                   p.provider_id as peer, b.session_id as session, b.document->>'userid' as token,
                   b.document->>'cpid' as charger, (b.document->>'start')::timestamptz as started_at,
                   (b.document->>'end')::timestamptz as ended_at, b.energy_wh, b.net, b.vat, b.gross, b.currency,
                   b.credits_id as credits, credit.id as credited_by, site.timezone,
                   b.document->'reverse_charge' = 'true' as reverse_charge {lines_sql}
            from bills b left join drivers d on d.id = b.driver_id left join bills theirs on theirs.id = b.passes_on_id
            left join peers p on p.id = coalesce(b.peer_id, theirs.peer_id)
            left join bills credit on credit.credits_id = b.id
            left join sessions s on s.id = b.session_id left join sites site on site.id = s.site_id
            where {condition}""",
        *values,
    )
