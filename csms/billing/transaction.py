"""The transaction in which money is booked.

The accounts have one writer at a time, so nothing slips into a month as it closes, and no invoice number is lost.
"""

from dataclasses import dataclass
from datetime import date, datetime
from zoneinfo import ZoneInfo

from csms.db.installation import provider_zone
from csms.db.pool import Db
from csms.events.log import EVENTS_APPENDED, Event, EventType, append
from csms.operations.context import Context
from csms.tariffs.date_fields import month_after


@dataclass(frozen=True)
class AccountingTransaction:
    """A database transaction that holds the lock on the accounts."""

    db: Db  # within a transaction
    now: datetime
    zone: ZoneInfo
    first_open: date

    def month(self, at: datetime, zone: str | None = None) -> date:
        """Return the month in which to book what happened then: its own, or the first open one if that is closed."""
        day = min(at, self.now).astimezone(ZoneInfo(zone) if zone else self.zone).date()
        return max(day.replace(day=1), self.first_open)

    async def emit(self, kind: EventType, **details: object) -> None:
        """Append an event to the log."""
        await append(self.db, Event(kind, self.now, details=details))


async def first_open_month(db: Db) -> date:
    """Return the first day of the earliest month that is not closed."""
    closed = await db.fetchval("select max(month) from month_closings")
    return month_after(closed) if closed else date(1900, 1, 1)


async def begin_accounting(db: Db, now: datetime) -> AccountingTransaction:
    """Lock the accounts until the transaction ends. Call it before taking any row lock."""
    await db.execute("select pg_advisory_xact_lock(hashtext('fairamp books'))")
    return AccountingTransaction(db, now, await provider_zone(db), await first_open_month(db))


async def accounting_for(ctx: Context) -> AccountingTransaction:
    """Lock the accounts for an admin operation, and announce its events once it commits."""
    ctx.publish_after_commit(EVENTS_APPENDED, None)
    return await begin_accounting(ctx.db, ctx.now)
