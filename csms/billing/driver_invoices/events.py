"""Events about drivers' invoices."""

from collections.abc import Sequence

from csms.billing.transaction import AccountingTransaction
from csms.events.log import EventType


async def announce(tx: AccountingTransaction, kind: EventType, invoice_ids: Sequence[int]) -> None:
    """Append an event for each of these invoices, in one statement. Each is its invoice's owner's."""
    await tx.db.execute(
        """insert into events (kind, at, owner_id, details)
           select $1, $2, owner_id, jsonb_build_object('invoice_id', id, 'driver_id', driver_id)
           from invoices where id = any($3) order by id""",
        kind,
        tx.now,
        invoice_ids,
    )
