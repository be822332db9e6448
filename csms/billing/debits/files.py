"""Storing a direct debit file with its debits."""

import asyncio
import secrets
from collections.abc import Sequence

from csms.accounts.inserts import insert_rows
from csms.billing.debits.pain008 import write_file
from csms.billing.debits.planning import CollectionTerms, PlannedDebit
from csms.billing.transaction import AccountingTransaction
from csms.tariffs.seller import Seller

ID_PREFIX = "DD"  # of a file's id, and so of its batches' and its debits'

# An invoice that did not announce its debit is mailed again, with the notice.
_ANNOUNCE = "update invoice_mails set state = 'waiting' where invoice_id = any($1) and state = 'sent'"


async def store_file(
    tx: AccountingTransaction, seller: Seller, terms: CollectionTerms, debits: Sequence[PlannedDebit]
) -> int:
    """Write and store a file, with one batch for each day. Return its id."""
    name = seller.legal_name or await tx.db.fetchval("select seller_name($1)", seller.owner_id)
    # Random, since a counter would give the same ids again after a restore.
    message_id = f"{ID_PREFIX}{terms.today:%y%m%d}{secrets.token_hex(6).upper()}"
    days = sorted({debit.collect_on for debit in debits})
    batch_ids = {day: f"{message_id}-B{n:03}" for n, day in enumerate(days, 1)}
    batches: dict[str, dict[str, PlannedDebit]] = {batch_id: {} for batch_id in batch_ids.values()}
    for n, debit in enumerate(debits, 1):
        batches[batch_ids[debit.collect_on]][f"{message_id}-{n:06}"] = debit
    xml = await asyncio.to_thread(write_file, message_id, tx.now.astimezone(tx.zone), name, terms, batches)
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
    await tx.db.execute(_ANNOUNCE, [debit.invoice.id for debit in debits if not debit.is_announced])
    return file_id
