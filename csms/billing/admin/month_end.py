"""`csms month show`: what remains to be done before a month is closed, and what is unpaid after."""

from datetime import date, datetime, time
from typing import Literal

from pydantic import Field

from csms.accounts.ledger import LedgerAccount, balance_sql
from csms.billing.admin.months import MonthTotal, OneMonth, month_totals
from csms.billing.admin.statements import statement_rows
from csms.billing.closing import books_of, zone_still_in
from csms.billing.invoices.views import InvoiceView, invoice_rows
from csms.billing.loose_ends import UnbilledSession, blocking_count, count_loose_ends, loose_ends
from csms.billing.parties import missing_details
from csms.billing.pdfs.queue import DocumentCount, count_documents
from csms.billing.rent.invoices import has_rent_list
from csms.common.money import as_price
from csms.db.installation import provider_zone
from csms.db.isolation.tables import PROVIDER
from csms.db.pool import Db
from csms.operations.declare import Context, Output, Role, operation
from csms.operations.fields import Money
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import ListQuery
from csms.tariffs.date_fields import first_day, month_after
from csms.tariffs.seller import own_seller

_MAX_LOOSE_ENDS = 500  # of each problem
# The condition that money is due on the invoice `i`, which has a bill of the month $1 or an earlier one.
_UNPAID_UP_TO = """i.owed <> 0 and exists (
    select from invoice_bills join bills b on b.id = bill_id where invoice_id = i.id and b.month <= $1)"""


class RunningSession(Output):
    """A charging session that has not ended. It will belong to the month in which it ends."""

    session: int
    charger: str
    started_at: datetime


class AwaitedBills(Output):
    """How often a peer was allowed to charge our drivers' cars, and has sent no bill. Not each led to a charge."""

    peer: str
    authorizations: int


class UninvoicedBills(Output):
    """Our bills to one peer that are on no invoice yet."""

    peer: str
    bills: int
    gross: Money
    currency: str


class UnpaidDriver(Output):
    """What a driver owed at a month's end, less what they have paid or been credited since."""

    driver: str
    owes: Money
    currency: str


class MonthEnd(Output):
    """A month's totals, and what remains to be done about it."""

    month: str
    state: Literal["open", "closed"]
    is_over: bool = Field(description="It has ended at every site, as it must have before it is closed.")
    closed_at: datetime | None
    not_closed: list[str] = Field(default=[], exclude_if=lambda names: not names)
    missing_details: list[str] = Field(description="Our own details that a printed statement needs, and we lack.")
    running: list[RunningSession]
    loose_ends: list[UnbilledSession] = Field(description="The first of those that `csms month check` lists.")
    more_loose_ends: int = Field(description="How many of them are not listed here.")
    blocking: int = Field(description="How many of them must be mended, unless it is closed with --anyway.")
    awaited: list[AwaitedBills]
    disputed: list[InvoiceView]
    to_invoice: list[UninvoicedBills]
    totals: list[MonthTotal]
    has_statements: bool
    has_rent_list: bool
    documents: DocumentCount = Field(description="The PDFs of its invoices to drivers.")
    unpaid_drivers: list[UnpaidDriver] = Field(description="Once it is closed: the drivers who have yet to pay.")
    unpaid_invoices: list[InvoiceView] = Field(description="Once it is closed: the invoices with money still due.")


@operation("month show", "GET /months/{month}", Role.VIEWER, example="2026-11")
async def show_month(ctx: Context, one: OneMonth) -> MonthEnd:
    """Show a month's totals and what to do before you close it. Once it is closed, show what is still unpaid."""
    db, month, zone = ctx.db, first_day(one.month), await provider_zone(ctx.db)
    start, end = (datetime.combine(day, time(), zone) for day in (month, month_after(month)))
    every, seller = await books_of(db, ctx.owner_id), await own_seller(db)
    still_open = [books for books in every if books.first_open <= month]
    is_closed = not still_open
    (facts,) = await db.fetch(
        """select (select max(at) from (select min(closed_at) at from month_closings where month >= $1
                                        group by owner_id) each) as closed_at,
                  exists (select from bills where month = $1 and vat <> 0 and owner_id = $2) as has_vat""",
        month,
        seller.owner_id,
    )
    listed = await loose_ends(db, month, ctx.owner_id, most=_MAX_LOOSE_ENDS)
    counts = await count_loose_ends(db, month, ctx.owner_id)
    return MonthEnd(
        month=one.month,
        state="closed" if is_closed else "open",
        is_over=await zone_still_in(db, month, ctx.now, ctx.owner_id) is None,
        closed_at=facts["closed_at"] if is_closed else None,
        not_closed=[each.name or seller.provider_id for each in still_open] if still_open != every else [],
        missing_details=missing_details(seller._asdict(), needs_vat_id=facts["has_vat"]),
        running=[] if is_closed else await _running(db, end),
        loose_ends=listed,
        more_loose_ends=max(0, sum(each.sessions for each in counts) - len(listed)),
        blocking=blocking_count(counts),
        awaited=await _awaited(db, start, end),
        disputed=await _invoices(db, "i.state = 'disputed'"),
        to_invoice=await _to_invoice(db, month),
        totals=await month_totals(db, month, ctx.owner_id),
        has_statements=bool(await statement_rows(db, month, None, KeysetQuery(ListQuery(limit=1), "d.id"))),
        has_rent_list=await has_rent_list(db, ctx.owner_id or PROVIDER, month),
        documents=await count_documents(db, month),
        unpaid_drivers=await _unpaid_drivers(db, month) if is_closed else [],
        unpaid_invoices=await _invoices(db, _UNPAID_UP_TO, month) if is_closed else [],
    )


async def _running(db: Db, before: datetime) -> list[RunningSession]:
    query = """select s.id as session, c.ocpp_id as charger, s.started_at from sessions s
               join chargers c on c.id = s.charger_id where s.ended_at is null and s.started_at < $1 order by s.id"""
    return [RunningSession(**row) for row in await db.fetch(query, before)]


async def _awaited(db: Db, start: datetime, end: datetime) -> list[AwaitedBills]:
    query = """select p.provider_id as peer, count(*) as authorizations
               from authorizations a join peers p on p.id = a.peer_id
               where a.kind = 'given' and a.created_at >= $1 and a.created_at < $2
                 and not exists (select from bills where authorization_id = a.id) group by 1 order by 1"""
    return [AwaitedBills(**row) for row in await db.fetch(query, start, end)]


async def _to_invoice(db: Db, month: date) -> list[UninvoicedBills]:
    query = """select p.provider_id as peer, b.currency, count(*) as bills, sum(b.gross) as gross
               from bills_to_invoice w join bills b on b.id = w.bill_id join peers p on p.id = w.peer_id
               where b.month <= $1 group by 1, 2 order by 1, 2"""
    return [UninvoicedBills(**row) for row in await db.fetch(query, month)]


async def _invoices(db: Db, condition: str, *values: object) -> list[InvoiceView]:
    return [InvoiceView(**row) for row in await invoice_rows(db, f"{condition} order by i.id", *values)]


async def _unpaid_drivers(db: Db, month: date) -> list[UnpaidDriver]:
    """Payments since then settle the oldest debt first. Nobody owes more for that month than they owe today."""
    balance = balance_sql(LedgerAccount.DRIVER_RECEIVABLE)
    rows = await db.fetch(
        f"""select d.name, currency, owes from drivers d, lateral (
                select currency, least({balance}, coalesce(
                           {balance} filter (where month <= $1 or payment_id is not null), 0)) as owes
                from ledger_entries where driver_id = d.id group by 1 having min(month) <= $1) due
            where owes > 0 and d.kind = 'driver' order by lower(d.name), currency""",
        month,
    )
    return [
        UnpaidDriver(driver=name, owes=as_price(owes, currency), currency=currency) for name, currency, owes in rows
    ]
