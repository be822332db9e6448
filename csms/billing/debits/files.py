"""Storing a direct debit file with its debits."""

import asyncio
import secrets
from collections.abc import Sequence

from csms.accounts.inserts import insert_rows
from csms.billing.debits.pain008 import write_file
from csms.billing.debits.planning import CollectionTerms, PlannedDebit
from csms.billing.reminders.blocking import update_blocks
from csms.billing.transaction import AccountingTransaction
from csms.tariffs.seller import Seller

ID_PREFIX = "DD"  # of a file's id, and so of its batches' and its debits'

# An invoice that did not announce its debit is mailed again, with the notice.
_ANNOUNCE = """update invoice_mails m set state = 'waiting' from debits t join invoices i on i.id = t.invoice_id
               where t.file_id = $1 and m.invoice_id = i.id and m.state = 'sent'
                 and i.parties->'buyer'->>'mandate' is distinct from t.mandate"""


async def store_file(
    tx: AccountingTransaction, seller: Seller, terms: CollectionTerms, debits: Sequence[PlannedDebit]
) -> int:
    """Write and store a file, with one batch for each day. Return its id."""
    assert seller.legal_name
    # Random, since a counter would give the same ids again after a restore.
    message_id = f"{ID_PREFIX}{terms.today:%y%m%d}{secrets.token_hex(6).upper()}"
    days = sorted({debit.collect_on for debit in debits})
    batch_ids = {day: f"{message_id}-B{n:03}" for n, day in enumerate(days, 1)}
    batches: dict[str, dict[str, PlannedDebit]] = {batch_id: {} for batch_id in batch_ids.values()}
    for n, debit in enumerate(debits, 1):
        batches[batch_ids[debit.collect_on]][f"{message_id}-{n:06}"] = debit
    xml = await asyncio.to_thread(write_file, message_id, tx.now.astimezone(tx.zone), seller.legal_name, terms, batches)
    file = {"owner_id": seller.owner_id, "message_id": message_id, "payment_information_ids": [*batches]}
    file |= {"creditor_id": terms.creditor_id, "created_at": tx.now, "xml": xml}
    (file_id,) = await insert_rows(tx.db, "debit_files", [file])
    rows = [
        {"file_id": file_id, "payment_information_id": batch_id, "end_to_end_id": end_to_end_id}
        | {"invoice_id": debit.invoice.id, "amount": debit.amount, "collect_on": debit.collect_on}
        | {"driver_id": debit.debtor.id, "iban": debit.debtor.iban, "mandate": debit.debtor.mandate}
        for batch_id, batch in batches.items()
        for end_to_end_id, debit in batch.items()
    ]
    await insert_rows(tx.db, "debits", rows)
    await tx.db.execute(_ANNOUNCE, file_id)
    await update_blocks(tx.db, {debit.debtor.id for debit in debits})
    return file_id
