"""Storing what is owed on drivers' invoices. It is always worked out afresh from the invoices and the payments."""

from collections.abc import Collection

from csms.billing.driver_invoices.allocation import still_owed
from csms.billing.transaction import AccountingTransaction
from csms.common.money import as_price

# A debt from before a driver's first invoice is the oldest, so payments settle it first.
_ACCOUNTS = """
    select i.currency, array_agg(i.id order by i.id) as ids, array_agg(i.owed order by i.id) as owed,
           array_agg(i.state order by i.id) as states, array_agg(i.credit_note order by i.id) as credit_notes,
           array_agg(i.amount - coalesce(named.paid, 0) order by i.id) as balances,
           array_agg(coalesce(named.written_off, 0) > 0 order by i.id) as written_off,
           (select coalesce(sum(amount), 0) from payments
            where driver_id = i.driver_id and currency = i.currency and invoice_id is null)
           - (select coalesce(sum(gross), 0) from bills b
              where b.driver_id = i.driver_id and b.currency = i.currency and b.month < min(i.month)
                and not exists (select from invoice_bills where bill_id = b.id)) as credit
    from invoices i, lateral (select sum(amount) as paid, sum(amount) filter (where write_off) as written_off
                              from payments where invoice_id = i.id) named
    where i.driver_id = any($1) group by i.driver_id, i.currency"""


async def update_owed(tx: AccountingTransaction, driver_ids: Collection[int]) -> None:
    """Store what is now owed on these drivers' invoices. Call it after an invoice or a payment of theirs is booked."""
    changes = []
    for account in await tx.db.fetch(_ACCOUNTS, [*driver_ids]):
        for n, owed in enumerate(still_owed(account["balances"], account["credit"])):
            settled = (
                "credited" if account["credit_notes"][n] else "written-off" if account["written_off"][n] else "paid"
            )
            state = "open" if owed else settled
            if (owed, state) != (account["owed"][n], account["states"][n]):
                changes.append((account["ids"][n], as_price(owed, account["currency"]), state))
    await tx.db.executemany("update invoices set owed = $2, state = $3 where id = $1", changes)
