"""Storing what is owed on drivers' invoices. It is always worked out afresh from the invoices and the payments."""

from collections.abc import Collection
from decimal import Decimal

from csms.billing.driver_invoices.allocation import still_owed
from csms.billing.driver_invoices.events import announce
from csms.billing.reminders.blocking import update_blocks
from csms.billing.transaction import AccountingTransaction
from csms.common.money import as_price
from csms.db.pool import Row
from csms.events.log import EventType

# A debt from before a driver's first invoice is the oldest, so payments settle it first.
# Visitors share one payer, but each settles their own receipt.
_ACCOUNTS = """
    select i.currency, array_agg(i.id order by i.id) as ids, array_agg(i.owed order by i.id) as owed,
           array_agg(i.state order by i.id) as states, array_agg(i.amount order by i.id) as amounts,
           array_agg(coalesce(named.paid, 0) order by i.id) as named,
           array_agg(named.written_off order by i.id) as written_off,
           (select coalesce(sum(amount), 0) from payments
            where driver_id = i.driver_id and currency = i.currency and invoice_id is null) as unnamed,
           (select coalesce(sum(gross), 0) from bills b
            where b.driver_id = i.driver_id and b.currency = i.currency and b.month < min(i.month)
              and not exists (select from invoice_bills where bill_id = b.id)) as older_debt
    from invoices i, lateral (select sum(amount) as paid, sum(amount) filter (where write_off) as written_off
                              from payments where invoice_id = i.id) named
    where i.driver_id in (select id from drivers where id = any($1) and kind <> 'visitors')
    group by i.driver_id, i.currency"""


async def update_owed(tx: AccountingTransaction, driver_ids: Collection[int], *, writing_off: bool = False) -> None:
    """Store what is now owed on these drivers' invoices. Call it after an invoice or a payment of theirs is booked."""
    changes = []
    for account in await tx.db.fetch(_ACCOUNTS, [*driver_ids]):
        sums = (account[name] for name in ("amounts", "named", "unnamed", "older_debt"))
        for n, owed in enumerate(still_owed(*sums)):
            invoice_id, state = account["ids"][n], _state(account, n, owed, writing_off)
            if (owed, state) != (account["owed"][n], account["states"][n]):
                changes.append((invoice_id, as_price(owed, account["currency"]), state))
    await tx.db.executemany("update invoices set owed = $2, state = $3 where id = $1", changes)
    await update_blocks(tx.db, driver_ids)
    await announce(tx, EventType.DRIVER_INVOICE_PAID, [key for key, _, state in changes if state == "paid"])


def _state(account: Row, n: int, owed: Decimal, writing_off: bool) -> str:
    if owed:
        return "open"
    if account["amounts"][n] < 0:
        return "credited"
    if (written_off := account["written_off"][n]) is not None:
        return "written-off" if written_off > 0 else "paid"
    if (before := str(account["states"][n])) != "open":
        return before
    return "written-off" if writing_off else "paid"
