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


@dataclass(frozen=True)
class AccountingTransaction:
    """A database transaction that holds the lock on the accounts."""

    db: Db  # within a transaction
    now: datetime
    zone: ZoneInfo

    def month(self, at: datetime, zone: str | None = None) -> date:
        """Return the month of what happened then.

        If the payer's books have closed it, the database books the row in their first open one (`set_open_month`).
        """
        day = min(at, self.now).astimezone(ZoneInfo(zone) if zone else self.zone).date()
        return day.replace(day=1)

    async def emit(self, kind: EventType, **details: object) -> None:
        """Append an event to the log."""
        await append(self.db, Event(kind, self.now, details=details))


async def first_open_month(db: Db, owner_id: int) -> date:
    """Return the first day of the earliest month that an owner has not closed."""
    month: date = await db.fetchval("select first_open_month($1)", owner_id)
    return month


async def begin_accounting(db: Db, now: datetime) -> AccountingTransaction:
    """Lock the accounts until the transaction ends. Call it before taking any row lock."""
    await db.execute("select pg_advisory_xact_lock(hashtext('fairamp books'))")
    return AccountingTransaction(db, now, await provider_zone(db))


async def accounting_for(ctx: Context) -> AccountingTransaction:
    """Lock the accounts for an admin operation, and announce its events once it commits."""
    ctx.publish_after_commit(EVENTS_APPENDED, None)
    return await begin_accounting(ctx.db, ctx.now)
