"""The books have one writer at a time, so nothing slips into a month as it closes, and no invoice number is lost."""

from dataclasses import dataclass
from datetime import date, datetime
from zoneinfo import ZoneInfo

from csms.db.installation import books_zone
from csms.db.pool import Db
from csms.events.log import EVENTS_APPENDED, Event, Kind, append
from csms.operations.context import Context
from csms.tariffs.moments import month_after


@dataclass(frozen=True)
class AccountingTransaction:
    db: Db  # within a transaction
    now: datetime
    zone: ZoneInfo
    first_open: date

    def month(self, at: datetime, zone: str | None = None) -> date:
        """Where something that happened then is booked. What comes after its month has closed lands in the next."""
        day = min(at, self.now).astimezone(ZoneInfo(zone) if zone else self.zone).date()
        return max(day.replace(day=1), self.first_open)

    async def emit(self, kind: Kind, **details: object) -> None:
        await append(self.db, Event(kind, self.now, details=details))


async def first_open_month(db: Db) -> date:
    closed = await db.fetchval("select max(month) from month_closings")
    return month_after(closed) if closed else date(1900, 1, 1)


async def begin_accounting(db: Db, now: datetime) -> AccountingTransaction:
    """Until the transaction ends. Take them before any row lock."""
    await db.execute("select pg_advisory_xact_lock(hashtext('fairamp books'))")
    return AccountingTransaction(db, now, await books_zone(db), await first_open_month(db))


async def accounting_for(ctx: Context) -> AccountingTransaction:
    ctx.announce(EVENTS_APPENDED, None)
    return await begin_accounting(ctx.db, ctx.now)
