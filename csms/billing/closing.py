"""Closing a month in one owner's books."""

from datetime import date, datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from csms.billing.driver_invoices.issuing import invoice_month
from csms.billing.fees.due import items_due, months_to_invoice
from csms.billing.loose_ends import blocking_count, count_loose_ends, unbilled_ids
from csms.billing.session_billing import bill_sessions
from csms.billing.settlements.issuing import months_to_settle, settle
from csms.billing.transaction import AccountingTransaction
from csms.common.errors import Conflict
from csms.db.pool import Db
from csms.events.log import EventType
from csms.tariffs.date_fields import month_after
from csms.tariffs.seller import PROVIDER


class Books(NamedTuple):
    """One owner's books."""

    owner_id: int
    name: str | None  # the provider has none
    first_open: date


class Closing(NamedTuple):
    """What closing one owner's books has done."""

    loose_ends: int
    driver_invoices: int
    settlements: int


async def books_of(db: Db, owner_id: int | None) -> list[Books]:
    """Return one owner's books, or everybody's. The provider's come last, since the settlements go into them."""
    query = "select id, name, first_open_month(id) from owners where id = coalesce($1, id) order by lower(name)"
    return [Books(*row) for row in await db.fetch(query, owner_id)]


async def months_to_close(db: Db, books: Books, last: date) -> set[date]:
    """Return the open months up to `last` that have something to invoice or to settle."""
    months = await months_to_invoice(db, books.owner_id, books.first_open, last)
    if books.owner_id != PROVIDER:
        months += await months_to_settle(db, books.owner_id, books.first_open, last)
    return {*months}


async def close_books(tx: AccountingTransaction, books: Books, month: date, *, anyway: bool) -> Closing:
    """Close a month and all earlier ones, and issue their invoices. Raises `Conflict` if something is in the way.

    It needs every owner's rows.
    """
    db, owner_id, named = tx.db, books.owner_id, f"{month:%Y-%m}"
    if zone := await zone_still_in(db, month, tx.now, owner_id):
        raise Conflict("month-not-over", month=named, zone=zone)
    await bill_sessions(tx, await unbilled_ids(db, month, owner_id))
    left = await count_loose_ends(db, month, owner_id)
    if (new := blocking_count(left)) and not anyway:
        raise Conflict("month-has-unbilled-sessions", count=new, field="anyway")
    settlements = 0 if owner_id == PROVIDER else await settle(tx, owner_id, books.first_open, month)
    invoices = 0
    for each in await months_to_invoice(db, owner_id, books.first_open, month):
        invoices += len(await invoice_month(tx, owner_id, each, await items_due(tx, owner_id, each)))
    insert = "insert into month_closings (owner_id, month, closed_at) values ($1, $2, $3)"
    await db.execute(insert, owner_id, month, tx.now)
    details = {"month": named} | ({"owner": books.name} if books.name else {})
    announce = "insert into events (kind, at, owner_id, details) values ($1, $2, $3, $4)"
    await db.execute(announce, EventType.MONTH_CLOSED, tx.now, owner_id, details)
    return Closing(sum(each.sessions for each in left), invoices, settlements)


async def require_closed(db: Db, owner_id: int, month: date) -> datetime:
    """Return when an owner's month was closed. Raises `Conflict` if it is open."""
    query = "select min(closed_at) from month_closings where owner_id = $1 and month >= $2"
    closed_at: datetime | None = await db.fetchval(query, owner_id, month)
    if closed_at is None:
        raise Conflict("month-still-open", month=f"{month:%Y-%m}")
    return closed_at


async def zone_still_in(db: Db, month: date, now: datetime, owner_id: int | None) -> str | None:
    """Return our time zone or a site's in which a month is not over yet, if there is one.

    Every site counts for the provider, which bills the guests at all of them.
    """
    query = f"""select provider_zone() union all
                select distinct timezone from sites where coalesce($1::bigint, {PROVIDER}) in ({PROVIDER}, owner_id)"""
    zones = [zone for (zone,) in await db.fetch(query, owner_id)]
    return next((zone for zone in zones if now.astimezone(ZoneInfo(zone)).date() < month_after(month)), None)
